package blockcache

import (
	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/blockcache/internal/lifecycle"
	"github.com/hybridfs/hybridfs/blockcache/internal/placement"
	"github.com/hybridfs/hybridfs/blockcache/internal/ramtier"
	"github.com/hybridfs/hybridfs/blockcache/internal/reader"
	"github.com/hybridfs/hybridfs/blockcache/internal/writeback"
	"github.com/hybridfs/hybridfs/flashdev"
)

// scanners is how many containers a load reads at once, to keep the device's channels busy.
const scanners = 16

// rooms is the parts of one engine.
type rooms struct {
	life   lifecycle.State
	log    *flashlog.Log
	ram    *ramtier.Tier
	place  *placement.Placement
	reader *reader.Reader
	files  *writeback.Manager
}

// environment is all that differs between a mount, a test and the simulator.
type environment struct {
	store  flashdev.Store
	medium flashlog.Medium
	clock  flashdev.Clock
	queue  ramtier.Queue
	disk   writeback.Disk
	pace   placement.Pace
	// background is set if workers run beside the callers, and recoverable if the log may be loaded again.
	background, recoverable bool
}

func environmentOf(store flashdev.Store, cfg Config, disk writeback.Disk) environment {
	env := environment{store, flashlog.Bytes{}, cfg.Clock, new(ramtier.Waiting), disk, placement.Background{}, true, true}
	if cfg.Manual {
		env.pace, env.background = placement.Inline{}, false
	}
	return env
}

// build makes an empty engine. cfg has its defaults.
func (r *rooms) build(cfg Config, layout Layout, env environment) {
	events := sinkFor(cfg.Recorder)
	flash := &flashlog.Flash{
		Medium: env.medium, Geometry: layout.Geometry, Store: env.store, Device: flashdev.New(env.store, layout.Geometry, cfg.Model, env.clock),
	}
	r.log = flashlog.New(flash, flashlog.Config{Streams: cfg.Policy.Streams(layout.Containers), Now: cfg.Now, Events: events})
	if cfg.RAMSize > 0 {
		r.ram = ramtier.New(ramtier.Config{Pages: int(cfg.RAMSize / block.Size), Policy: cfg.RAMPolicy, Buffer: env.medium.Buffer, Queue: env.queue})
	}
	r.place = placement.New(r.log, placement.Config{
		Policy: cfg.Policy, Capacity: layout.Capacity, WearBudget: cfg.WearBudget, Now: cfg.Now, Pace: env.pace, Events: events, RAM: r.ram,
	})
	r.reader = reader.New(flash, r.place, r.ram, events, cfg.Logger)
	r.files = writeback.New(r.log, r.place, r.reader, writeback.Config{
		Mode: cfg.WritePolicy.mode(), LeastRecent: cfg.FlushOrder == LeastRecent, Delay: cfg.WritebackDelay,
		StreamBytes: cfg.StreamBytes, RoundFiles: cfg.RoundFiles, Yields: env.background, Evidence: env.recoverable, VerifyMisses: cfg.VerifyMisses,
		Disk: env.disk, Life: &r.life, Now: cfg.Now, Logger: cfg.Logger, Events: events,
	})
}

func (r *rooms) layout() Layout { return Layout{r.log.Flash.Geometry, r.place.Capacity()} }

// serve ends recovery.
func (r *rooms) serve() (entered bool) {
	r.place.Lock()
	defer r.place.Unlock()
	r.log.DateCommits()
	if entered = r.life.Enter(lifecycle.Serving); r.log.Err() != nil {
		r.life.Enter(lifecycle.Degraded)
	}
	return entered
}
