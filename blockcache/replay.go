package blockcache

import (
	"cmp"
	"time"

	"github.com/hybridfs/hybridfs/blockcache/internal/lifecycle"
	"github.com/hybridfs/hybridfs/blockcache/internal/replay"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

// Replay drives the engine with events instead of bytes. It is not safe for concurrent use.
//
// It has no timers: the log commits when a barrier, reclaim or an OpCommit asks
// for it, and dirty data is written back under pressure or at an OpWriteBack.
// Its wall clock is Config.Clock.
type Replay struct {
	rooms
	player *replay.Player
}

// NewReplay makes an empty cache on a device that stores no bytes. disk is told of each I/O to backing, and may be nil.
func NewReplay(cfg Config, layout Layout, disk func(write bool, file policy.FileID, off, length int64)) (*Replay, error) {
	if err := cmp.Or(cfg.Validate(), layout.validate()); err != nil {
		return nil, err
	}
	if cfg.Clock == nil {
		cfg.Clock = new(flashdev.VirtualClock)
	}
	if disk == nil {
		disk = func(bool, policy.FileID, int64, int64) {}
	}
	r, pace, clock := new(Replay), new(replay.Pace), &replay.Clock{Clock: cfg.Clock}
	env := environment{medium: replay.Blank{}, clock: cfg.Clock, queue: clock, disk: replay.Disk{}, pace: pace}
	if cfg.RAMSize > 0 {
		env.clock = clock
	}
	start := time.Unix(0, 0)
	cfg.Now = func() time.Time { return start.Add(clock.Now()) }
	r.build(cfg.withDefaults(layout), layout, env)
	r.log.StartBlank()
	r.life.Enter(lifecycle.Recovering)
	r.files.Start()
	r.serve()
	r.player = replay.New(replay.Rooms{Log: r.log, Placement: r.place, Files: r.files, RAM: r.ram}, pace, disk)
	return r, nil
}

// Follow leaves commits, reclaim and write-back to the recorded events of a mount with
// the same settings. What is admitted, evicted and copied is still the replay's choice.
func (r *Replay) Follow() { r.player.Follow() }

// Apply plays one event. A read or write covers every block from its first byte to its last.
func (r *Replay) Apply(e Event) error { return r.player.Apply(e.inner()) }

// Finish writes back what is dirty, and commits.
func (r *Replay) Finish() error { return r.player.Finish() }

// Device is the modelled SSD.
func (r *Replay) Device() *flashdev.Device { return r.log.Flash.Device }

// Stats returns the figures so far.
func (r *Replay) Stats() Stats {
	s, own := r.stats(), r.player.Totals
	s.ReadHits, s.ReadMisses = s.ReadHits+own.Hits, s.ReadMisses+own.Misses
	s.BackingReadBytes, s.Barriers = s.BackingReadBytes+own.BackingBytes, s.Barriers+own.Barriers
	return s
}
