package flashlog

import (
	"errors"
	"fmt"
	"sync"
	"syscall"
	"time"

	"github.com/hybridfs/hybridfs/blockcache/internal/event"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/blockcache/internal/worker"
)

// ErrFull is the failure of a log that has no container left.
var ErrFull = errors.New("the cache has no room left for its own records")

// Config is what a log is built for.
type Config struct {
	// Streams is how many containers may be open at once.
	Streams int
	Now     func() time.Time
	Events  event.Sink
}

// Log is the log of one cache.
type Log struct {
	// These need no lock.
	Flash  *Flash
	Labels *Labels
	// Busy is raised when Tend has work, and Low when free containers run short.
	Busy, Low worker.Signal
	// OnSeal and OnFailure run under the lock. They are set before the log is used.
	OnSeal    func(*Container)
	OnFailure func(error)
	cfg       Config

	programming sync.Mutex
	// tending belongs to the one goroutine that calls Tend.
	tending tending

	mu      sync.Mutex
	Space   Space
	Users   Users
	writer  writer
	objects objects
	commits commits
	mark    mark
	wear    wear
	// failure is set for good once the log cannot be written.
	failure error
}

// New returns an empty log. Load and Start, or else StartBlank, make it writable.
func New(flash *Flash, cfg Config) *Log {
	l := &Log{
		Flash: flash, Labels: &Labels{}, Busy: worker.NewSignal(), Low: worker.NewSignal(),
		OnSeal: func(*Container) {}, OnFailure: func(error) {}, cfg: cfg,
		Space: newSpace(flash.Geometry), writer: newWriter(flash, cfg.Streams), objects: objects{nextID: 1}, wear: wear{started: cfg.Now()},
	}
	l.Users = Users{log: l, parts: map[format.UserKey]*userPart{}}
	l.commits.ended.L = l
	return l
}

// Lock begins a transaction.
func (l *Log) Lock() { l.mu.Lock() }

// TryLock is Lock, unless that would wait.
func (l *Log) TryLock() bool { return l.mu.TryLock() }

// Unlock ends the transaction, and then copies the blocks that it appended.
func (l *Log) Unlock() {
	copies := l.writer.copies
	l.writer.copies = nil
	l.mu.Unlock()
	if copies != nil {
		copies.run()
	}
}

// Err says why the SSD is out of service, or is nil.
func (l *Log) Err() error { return l.failure }

// Fail takes the SSD out of service, and returns Err.
func (l *Log) Fail(cause error) error {
	if l.failure == nil {
		// The application must not take the SSD's ENOSPC or EROFS for backing's.
		l.failure = fmt.Errorf("%s: %w", cause.Error(), syscall.EIO)
		l.OnFailure(cause)
		l.Busy.Raise()
	}
	return l.failure
}

// LockAndFail is Fail for a caller without the lock.
func (l *Log) LockAndFail(cause error) error {
	l.Lock()
	defer l.Unlock()
	return l.Fail(cause)
}

// Disable makes Err return why, on a log that was never started.
func (l *Log) Disable(why error) { l.failure = why }

// Start makes a loaded log writable. Nothing was written before. It takes the lock.
func (l *Log) Start() error {
	// After kill -9, what was just read may be in the device's cache only.
	if err := l.Flash.Device.Sync(); err != nil {
		return fmt.Errorf("sync the cache: %w", err)
	}
	mount, err := l.Labels.beginMount(l.Flash, l.commits.durable, l.objects.horizon)
	if err != nil {
		return err
	}
	l.begin(mount)
	return nil
}

// StartBlank makes a new log writable without a superblock, so that nothing of it can be loaded again. It takes the lock.
func (l *Log) StartBlank() { l.begin(0) }

func (l *Log) begin(mount uint64) {
	l.Lock()
	defer l.Unlock()
	first := mount << format.MountShift
	c := &l.commits
	c.durable, c.open, c.lastAt, l.mark.mount = format.CommitNo(first), format.CommitNo(first+1), l.cfg.Now(), mount
	l.Space.begin(format.Epoch(first))
}

// Finish leaves the log complete after its last commit. settled says that it owes backing nothing. It takes the lock.
func (l *Log) Finish(settled bool) error {
	// Sealing gives every record a second copy. It changes no object but the
	// containers' own states, which the next mount corrects.
	l.Lock()
	l.SealAll()
	durable, wear := l.commits.durable, l.Lifetime()
	l.Unlock()
	if err := l.persist(); err != nil {
		return err
	}
	return l.Labels.endMount(l.Flash, durable, wear, settled)
}

// wear counts the pages written.
type wear struct {
	before  format.Lifetime
	pages   uint64
	started time.Time
}

func (w *wear) total(now time.Time) format.Lifetime {
	return format.Lifetime{Pages: w.before.Pages + w.pages, Seconds: w.before.Seconds + uint64(max(now.Sub(w.started), 0)/time.Second)}
}

// PagesWritten counts the pages that this mount has spent: data, headers and summaries.
func (l *Log) PagesWritten() uint64 { return l.wear.pages }

// Lifetime is the wear over all mounts.
func (l *Log) Lifetime() format.Lifetime { return l.wear.total(l.cfg.Now()) }
