package blockcache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/blockcache/internal/lifecycle"
	"github.com/hybridfs/hybridfs/blockcache/internal/worker"
	"github.com/hybridfs/hybridfs/blockcache/internal/writeback"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

var (
	// ErrCorrupt marks bytes on flash that are not what was written.
	ErrCorrupt = format.ErrCorrupt
	// ErrUnreadable marks Damage that may be gone once the SSD reads again.
	ErrUnreadable = flashlog.ErrUnreadable
	// ErrUnformatted is returned for a store that holds no cache yet.
	ErrUnformatted = flashlog.ErrUnformatted
	// ErrVersion is returned for a cache in a format that this program does not know.
	ErrVersion = format.ErrVersion

	errPassThrough = errors.New("the cache is not loaded")
)

// Cache is one SSD cache. Load it, Start it, settle each Recovered file, and Resume.
type Cache struct {
	rooms
	disk   diskAdapter
	report flashlog.Report
	// workers is nil in a Manual cache.
	workers *worker.Group
}

func newCache(store flashdev.Store, layout Layout, cfg Config) *Cache {
	c := new(Cache)
	cfg = cfg.withDefaults(layout)
	c.build(cfg, layout, environmentOf(store, cfg, &c.disk))
	if !cfg.Manual {
		c.workers = worker.NewGroup(cfg.Now)
	}
	return c
}

// Format makes the store an empty cache. The owner is kept for Info to return.
// The wear of before, if there was one, is carried over.
func Format(store flashdev.Store, layout Layout, owner []byte, before *Cache) error {
	if err := layout.validate(); err != nil {
		return err
	}
	if before == nil {
		return flashlog.Format(store, layout.Geometry, owner, nil)
	}
	return flashlog.Format(store, layout.Geometry, owner, before.log)
}

// Glance is what a cache's superblock says.
type Glance struct {
	Layout Layout
	Owner  []byte
	// Settled means that backing had everything when the last mount ended or crashed.
	Settled bool
	// Token and NextToken are those of Info.
	Token, NextToken string
}

// Peek reads only the superblock.
func Peek(store flashdev.Store, spec policy.Spec) (Glance, error) {
	labels, err := flashlog.ReadLabels(store)
	if err != nil {
		return Glance{}, err
	}
	super := labels.Superblock()
	return Glance{layoutOf(super.Geometry, spec), super.Owner, labels.Settled(), labels.Token(0), labels.Token(1)}, nil
}

// Load reads a cache and writes nothing. If part of the log is gone, the cache
// holds what was left, Info has the Damage, and it cannot be started.
func Load(store flashdev.Store, cfg Config) (*Cache, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	labels, err := flashlog.ReadLabels(store)
	if err != nil {
		return nil, err
	}
	layout := layoutOf(labels.Superblock().Geometry, cfg.Policy)
	if err := layout.validate(); err != nil {
		return nil, fmt.Errorf("policy %s: %w", cfg.Policy.Name(), err)
	}
	c, readers := newCache(store, layout, cfg), scanners
	if cfg.Manual {
		readers = 1
	}
	if c.report, err = c.files.Load(labels, readers); err != nil {
		return nil, err
	}
	return c, nil
}

// passThroughBlocks only sets the room for records, and the length from which a write is a stream.
const passThroughBlocks = 32768

// PassThrough returns a running cache that holds nothing, for use while a large one is loaded.
// Like one whose SSD has failed, it sends all reads and writes to backing.
func PassThrough(cfg Config, disk Disk) *Cache {
	c := newCache(nil, LayoutForBlocks(passThroughBlocks, cfg.Policy, 0, 0), Config{
		Policy: cfg.Policy, WritePolicy: cfg.WritePolicy, RoundFiles: cfg.RoundFiles, Now: cfg.Now, Logger: cfg.Logger, Manual: cfg.Manual,
	})
	c.disk.Disk = disk
	c.files.PassThrough(errPassThrough)
	c.life.Enter(lifecycle.Recovering)
	c.Resume()
	return c
}

// Start makes a loaded cache writable. Nothing was written before.
func (c *Cache) Start(disk Disk) error {
	if c.report.Damage != nil {
		return c.report.Damage
	}
	if phase := c.life.Phase(); phase != lifecycle.Loading {
		return fmt.Errorf("the cache cannot be started while it is %s; load it again", phase)
	}
	c.disk.Disk = disk
	if err := c.log.Start(); err != nil {
		return err
	}
	c.life.Enter(lifecycle.Recovering)
	c.files.Start()
	if c.log.Labels.Crowded() {
		return c.place.SweepAll()
	}
	return nil
}

// SetOwner changes the owner that Format was given, durably. It follows Start.
func (c *Cache) SetOwner(owner []byte) error { return c.log.Labels.SetOwner(c.log.Flash, owner) }

// Recovered opens and returns the files to which backing is still owed
// something. Each needs Reattach, Lose or a Tx that discards it, before Resume.
func (c *Cache) Recovered() (files []*File) {
	for _, f := range c.files.Recovered() {
		files = append(files, (*File)(f))
	}
	return files
}

// Resume ends recovery and starts the background work.
func (c *Cache) Resume() {
	if !c.serve() || c.workers == nil {
		return
	}
	c.workers.Go(c.log.Busy, c.tendLog)
	c.workers.Go(c.files.Wake, c.files.RunDue)
	c.workers.Go(c.log.Low, func() (time.Time, error) { return time.Time{}, c.place.Reclaimer().Run() })
}

func (c *Cache) tendLog() (next time.Time, err error) {
	if next, err = c.log.Tend(c.files.Tidy, c.place.Commit); err != nil {
		return next, c.files.LeaveLog()
	}
	return next, nil
}

// Step does one turn of all background work, in a Manual cache.
func (c *Cache) Step() error {
	_, writeErr := c.files.RunDue()
	reclaimErr := c.place.Reclaimer().Run()
	c.files.Tidy()
	commitErr := c.files.AwaitAll()
	c.log.Attest()
	return cmp.Or(writeErr, reclaimErr, commitErr)
}

// Drain writes back all that was dirty when it was called, in the files that
// choose accepts, or with a nil choose in all. It goes on past a file that
// fails, and returns the first failure. progress may be nil.
func (c *Cache) Drain(ctx context.Context, choose func(Backing) bool, progress func(leftBytes int64)) error {
	return c.files.Drain(ctx, func(b writeback.Backing) bool { return choose == nil || choose(backingOf(b)) }, progress)
}

// Close stops the background work and leaves the log complete. It writes
// nothing back: call Drain first. No other call may be under way. settled says
// that no record needs replay.
func (c *Cache) Close(settled bool) error {
	c.stopWorkers()
	defer c.life.Enter(lifecycle.Closed)
	if !c.life.Enter(lifecycle.Draining) {
		return nil
	}
	c.files.Stop()
	settled = settled && c.Stats().PendingFiles == 0
	err := c.place.CommitAll()
	if err == nil {
		err = c.log.Finish(settled)
	}
	// With all written back, a failed SSD costs nothing but its contents.
	if err == nil || c.files.VoidLog() {
		return nil
	}
	return err
}

func (c *Cache) stopWorkers() {
	if c.workers != nil {
		c.workers.Stop()
	}
}
