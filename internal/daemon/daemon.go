// Package daemon runs one mount from its checks to its last write-back, and
// does the offline work on a cache that needs the same locks.
//
// Start and Run are for one goroutine. Requests from the control socket and the
// metrics endpoint run beside them; Run ends those that use the volume before
// it closes the volume. So does the search for a backing directory that was absent
// at the start, but Run does not wait for that: it may hang.
package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/fs"
	"github.com/hybridfs/hybridfs/internal/control"
	"github.com/hybridfs/hybridfs/internal/daemon/cachedir"
	"github.com/hybridfs/hybridfs/internal/kernel/mounttab"
	"github.com/hybridfs/hybridfs/internal/volume"
)

// Config describes a mount.
type Config struct {
	Backing, MountPoint string
	// CacheDir may be empty, for the default.
	CacheDir string
	// CacheSize may be 0, for the existing cache's or the default share of the free space.
	CacheSize  int64
	Cache      blockcache.Config
	Revalidate time.Duration // negative for never
	// Exclusive is the user's word that backing changes only through this mount. Any
	// Revalidate but 0 is then never, and the mount may start without backing.
	Exclusive   bool
	SimulateHDD bool
	AllowOther  bool
	// Adopt is the user's word that Backing is a copy of the directory that the cache was made for.
	Adopt bool
	Flags fs.Flags
	// TracePath and MetricsAddress may be empty.
	TracePath, MetricsAddress string

	// Logger receives the log. With LogToFile, so does the cache directory.
	Logger    *slog.Logger
	LogToFile bool
	// Dedicated says that the process is ours to tune, and ends with the daemon.
	Dedicated bool
	// Waiting is called again and again while an earlier daemon on the same
	// backing directory is still at work.
	Waiting func(pid int, leftBytes int64)

	// silence replaces wakeupSilence in tests.
	silence time.Duration
}

// Daemon is a running mount.
type Daemon struct {
	cfg     Config
	started time.Time
	log     *slog.Logger
	logFile *cachedir.Log // nil without LogToFile

	// without is set if the mount starts without backing, and attacher then looks for it.
	without  *findings
	attacher *attacher
	dir      *cachedir.Dir
	devices  devices
	vol      *volume.Volume
	trace    *traceFile
	metrics  *metricsServer
	mount    *fs.Mount
	// strangers are other users' mounts that overlap backing.
	strangers []mounttab.Entry

	// The fields above do not change once ready is closed.
	ready chan struct{}
	// sockets hold the claims on backing, and the first is published. The attacher may add one until it is ended.
	sockets []*control.Server
	// stopping ends when a client asks the daemon to stop.
	stopping context.Context
	stop     context.CancelFunc
	// serving ends when the volume is about to close. Each request that uses
	// the volume holds users shared.
	serving    context.Context
	endServing context.CancelFunc
	users      sync.RWMutex

	left     atomic.Int64 // the bytes that the drain has yet to write
	finished chan struct{}
	outcome  error // valid once finished is closed
}

func newDaemon(cfg Config) *Daemon {
	d := &Daemon{cfg: cfg, started: time.Now(), ready: make(chan struct{}), finished: make(chan struct{})}
	d.stopping, d.stop = context.WithCancel(context.Background())
	d.serving, d.endServing = context.WithCancel(context.Background())
	return d
}

// Start returns once the mount works. If it fails, it leaves nothing mounted
// and removes a cache that it made. The context only ends the wait for backing or an earlier daemon.
func Start(ctx context.Context, cfg Config) (*Daemon, error) {
	if err := cfg.checkSettings(); err != nil {
		return nil, err
	}
	if cfg.Exclusive {
		return startExclusive(ctx, cfg)
	}
	return launch(ctx, cfg, nil)
}

// launch starts with backing, unless it is given the findings that speak against that.
func launch(ctx context.Context, cfg Config, without *findings) (*Daemon, error) {
	d := newDaemon(cfg)
	d.without = without
	if err := d.start(ctx); err != nil {
		if d.vol != nil {
			_ = d.vol.Close(func(int64) {}) // what is dirty stays in the cache
		}
		d.release(true)
		d.finish(err)
		return nil, err
	}
	close(d.ready)
	return d, nil
}

func (d *Daemon) start(ctx context.Context) (err error) {
	cfg := &d.cfg
	if d.without != nil {
		err = cfg.resolvePathsWithoutBacking(*d.without)
	} else {
		err = cfg.resolvePaths(ctx)
	}
	if err != nil {
		return err
	}
	options := fs.Options{
		Point:      cfg.MountPoint,
		Backing:    cfg.Backing,
		Revalidate: cfg.Revalidate,
		AllowOther: cfg.AllowOther,
		Flags:      cfg.Flags,
		Totals:     d.totals,
	}
	if err := options.Check(); err != nil {
		return err
	}
	if err := d.claimBacking(ctx); err != nil {
		return err
	}
	if d.without != nil && !cachedir.HoldsCache(cfg.CacheDir) {
		return fmt.Errorf("%w in %s", errNoCache, cfg.CacheDir)
	}
	if d.dir, err = cachedir.Create(cfg.CacheDir); err != nil {
		return err
	}
	d.openLog()
	if err := d.chooseSize(); err != nil {
		return err
	}
	if d.metrics, err = listenForMetrics(cfg.MetricsAddress); err != nil {
		return err
	}
	if d.trace, err = openTrace(cfg); err != nil {
		return err
	}
	if err := d.openVolume(); err != nil {
		return err
	}
	options.Control, options.Logger, options.BackingState = d.sockets[0].Address(), d.log, d.devices.disk.State
	d.trace.describe(cfg.Cache, d.vol.Stats().Stats)
	opened := keepFUSEFromChildren()
	d.mount, err = fs.New(d.vol, options)
	opened()
	if err != nil {
		return err
	}
	d.trace.start()
	d.metrics.serve(d)
	d.noteWakeups()
	d.announce()
	if d.without != nil {
		d.attacher = startAttacher(d)
	}
	return nil
}

func (d *Daemon) openLog() {
	d.log = d.cfg.Logger
	if d.cfg.LogToFile {
		d.logFile = d.dir.Log()
		d.logFile.Crashes = d.cfg.Dedicated
		d.log = slog.New(slog.NewMultiHandler(slog.NewTextHandler(d.logFile, nil), d.log.Handler()))
	}
}

func (d *Daemon) announce() {
	cfg, s := d.cfg, d.vol.Stats()
	d.log.Info("mounted", "backing", cfg.Backing, "mountpoint", cfg.MountPoint, "cache", cfg.CacheDir,
		"policy", cfg.Cache.Policy.String(), "write_policy", cfg.Cache.WritePolicy.String(), "exclusive", cfg.Exclusive,
		"capacity_bytes", s.CapacityBytes, "cached_bytes", s.CachedBytes, "dirty_bytes", s.DirtyBytes, "pid", os.Getpid())
	if d.without != nil {
		d.log.Warn("backing is away; what is cached is served, and the rest fails until it returns", "error", d.without.absent)
	}
	for _, m := range d.strangers {
		d.log.Warn("another user caches backing too; the two mounts know nothing of each other, like two machines",
			"uid", m.UID, "backing", m.Backing, "mountpoint", m.Point)
	}
	hides := cfg.Cache.WritePolicy == blockcache.Persist || cfg.Cache.WritePolicy == blockcache.Unsafe
	if fsType, shared := mounttab.Networked(cfg.Backing); shared && hides && !cfg.Flags.ReadOnly && !cfg.Exclusive {
		d.log.Warn("other clients of backing will not see fsynced data until it is written back; use --write-policy flush if there are any",
			"type", fsType, "write_policy", cfg.Cache.WritePolicy.String())
	}
}

// Run serves until the mount is unmounted, a client stops it or the context
// ends. Then it writes everything back. draining is told how much is left.
func (d *Daemon) Run(ctx context.Context, draining func(leftBytes int64)) error {
	select {
	case <-d.mount.Done():
	case <-d.stopping.Done():
	case <-ctx.Done():
	}
	d.stopServing()
	d.attacher.end()
	err := d.drain(draining)
	if err != nil {
		d.log.Error("stopped", "error", err)
	} else {
		d.log.Info("stopped; everything is on backing")
	}
	d.release(false)
	d.finish(err)
	return err
}

func (d *Daemon) drain(progress func(leftBytes int64)) error {
	report := func(left int64) {
		d.left.Store(left)
		progress(left)
	}
	report(int64(d.vol.Stats().DirtyBytes))
	if err := d.vol.Close(report); err != nil {
		return fmt.Errorf("%w; once that is mended, mount again or run: hybridfs recover --cache %s %s", err, d.cfg.CacheDir, d.cfg.Backing)
	}
	return nil
}

// release gives back whatever start got.
func (d *Daemon) release(failed bool) {
	d.metrics.close()
	d.trace.close(d.log)
	d.devices.close()
	if d.logFile != nil {
		d.logFile.Close()
	}
	switch {
	case d.dir == nil:
	case failed:
		d.dir.Abandon()
	default:
		d.dir.Close()
	}
}

// finish tells those who wait, and lets the next daemon in.
func (d *Daemon) finish(outcome error) {
	d.outcome = outcome
	close(d.finished)
	for _, socket := range slices.Backward(d.sockets) {
		socket.Close()
	}
}

func (c *Config) checkSettings() error {
	if c.CacheSize != 0 {
		if _, err := blockcache.LayoutForBytes(c.CacheSize, c.Cache.Policy); err != nil {
			return fmt.Errorf("--cache-size: %w", err)
		}
	}
	return c.Cache.Validate()
}

// chooseSize makes sure that the cache fits before any of it is allocated.
func (d *Daemon) chooseSize() error {
	free, err := d.dir.FreeBytes()
	if err != nil {
		return err
	}
	if info, err := os.Stat(d.dir.StorePath()); err == nil {
		free += info.Size()
	}
	cfg := &d.cfg
	if cfg.CacheSize > free {
		return fmt.Errorf("a cache of %s does not fit in %s, which has room for %s; lower --cache-size",
			humanize.IBytes(uint64(cfg.CacheSize)), cfg.CacheDir, humanize.IBytes(uint64(free)))
	}
	if cfg.CacheSize == 0 && d.dir.Fresh() {
		cfg.CacheSize = free / 100 * cachedir.DefaultPercent
		if _, err := blockcache.LayoutForBytes(cfg.CacheSize, cfg.Cache.Policy); err != nil {
			return fmt.Errorf("%d%% of the free space in %s: %w, with --cache-size", cachedir.DefaultPercent, cfg.CacheDir, err)
		}
	}
	return nil
}
