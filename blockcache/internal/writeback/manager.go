package writeback

import (
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/hybridfs/hybridfs/blockcache/internal/event"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/blockcache/internal/lifecycle"
	"github.com/hybridfs/hybridfs/blockcache/internal/placement"
	"github.com/hybridfs/hybridfs/blockcache/internal/reader"
	"github.com/hybridfs/hybridfs/blockcache/internal/worker"
	"github.com/hybridfs/hybridfs/hdd"
)

// Backing is one file of the backing directory. See blockcache.Backing.
type Backing interface {
	Acquire(access hdd.Access) (hdd.Handle, error)
	Release()
	Stat(h hdd.Handle) (hdd.Attr, error)
	Name() string
}

// Disk is the backing directory as a whole. See blockcache.Disk.
type Disk interface {
	Sync(files []Backing, handles []hdd.Handle) []error
	SyncData(file Backing, handle hdd.Handle) error
	// SetAside keeps our version of a file safe outside backing.
	SetAside(file Backing, f *File) error
	Checkpoint() error
	Revoke(token string) error
	RevokeRecords(token string) error
	RevokeFile(token string, id format.ID) error
}

// Durability is what a barrier waits for.
type Durability uint8

const (
	OnBacking Durability = iota
	OnFlash
	Nowhere
)

// Mode is what a write policy asks for.
type Mode struct {
	// Absorbs lets a write rest on flash before it reaches backing.
	Absorbs bool
	// CachesDirect keeps a clean copy of what is written straight to backing.
	CachesDirect bool
	Barrier      Durability
}

// Config describes a Manager.
type Config struct {
	Mode Mode
	// LeastRecent has a round start with what was written longest ago, and not go by inode number and offset.
	LeastRecent bool
	// Delay is how long dirty data rests, space permitting.
	Delay time.Duration
	// StreamBytes is the length from which a sequential write bypasses the log.
	StreamBytes int64
	// RoundFiles is the most files that one round keeps open.
	RoundFiles int
	// Yields has background rounds sleep while programs wait for backing.
	Yields bool
	// VerifyMisses has a miss compare the file with backing.
	VerifyMisses bool
	// Evidence is kept for recovery to weigh. A log that is never loaded again needs none.
	Evidence bool

	Disk   Disk
	Life   *lifecycle.State
	Now    func() time.Time
	Logger *slog.Logger
	Events event.Sink
}

// Totals count from the mount's start.
type Totals struct {
	BackingBytes, Barriers        uint64
	WriteHits, WriteMisses        uint64
	StreamBypasses, LimitBypasses uint64
	BackingErrors, LogFailures    uint64
}

// Manager is the files of one cache.
type Manager struct {
	// Wake is raised when RunDue has work.
	Wake worker.Signal

	cfg    Config
	log    *flashlog.Log
	place  *placement.Placement
	reader *reader.Reader

	table    table
	images   Images
	backlog  backlog
	failover failover
	// losses are the files whose direct writes backing has lost.
	losses []*File
	totals Totals
}

// New returns a manager without files.
func New(log *flashlog.Log, place *placement.Placement, read *reader.Reader, cfg Config) *Manager {
	m := &Manager{Wake: worker.NewSignal(), cfg: cfg, log: log, place: place, reader: read}
	m.table.byIdentity, m.failover.m, m.images.m = map[hdd.Identity]*File{}, m, m
	m.backlog = backlog{now: cfg.Now, wake: m.Wake}
	log.OnFailure, place.OnEvictDirty = m.failover.begin, m.Wake.Raise
	return m
}

// Await returns once a crash is sure to find commit n. If the SSD has failed,
// it returns once nothing depends on the log any more.
func (m *Manager) Await(n format.CommitNo) error {
	if m.place.Commit(n) != nil {
		return m.failover.leaveLog()
	}
	return nil
}

// AwaitAll is Await for every change so far.
func (m *Manager) AwaitAll() error { return m.Await(m.latest()) }

func (m *Manager) latest() format.CommitNo {
	m.place.Lock()
	defer m.place.Unlock()
	return m.log.Latest()
}

// failed takes the lock.
func (m *Manager) failed() bool {
	m.place.Lock()
	defer m.place.Unlock()
	return m.log.Err() != nil
}

// Summary is the backlog and the totals.
type Summary struct {
	Totals
	// PendingFiles await write-back or a sync. PendingData is set if any has content that backing lacks.
	PendingFiles int
	PendingData  bool
}

// Summary needs the lock.
func (m *Manager) Summary() Summary {
	s := Summary{Totals: m.totals, PendingFiles: m.backlog.len()}
	for f := range m.backlog.all {
		if s.PendingData = f.holdsData(); s.PendingData {
			break
		}
	}
	return s
}

// Settle tells that no user record needs replay, and reports whether it is news that backing has everything.
func (m *Manager) Settle() (news bool) {
	m.place.Lock()
	defer m.place.Unlock()
	return m.backlog.len() == 0 && m.log.Settle()
}

// Risk is a file that cannot be written back, or whose direct writes backing has lost.
type Risk struct {
	Backing     Backing
	DirtyBlocks int
	Err         error
}

// Stalls returns up to limit files whose last round failed.
func (m *Manager) Stalls(limit int) (stalls []Risk) {
	m.place.Lock()
	defer m.place.Unlock()
	for f := range m.backlog.all {
		if len(stalls) >= limit || m.totals.BackingErrors == 0 {
			break
		}
		if err := f.open.progress.err; err != nil {
			stalls = append(stalls, Risk{f.open.backing, f.blocks.DirtyLen(), err})
		}
	}
	return stalls
}

// Losses returns the files on which a barrier would report lost writes.
func (m *Manager) Losses() (losses []Risk) {
	m.place.Lock()
	defer m.place.Unlock()
	m.losses = slices.DeleteFunc(m.losses, func(f *File) bool { return f.open == nil || f.open.direct.loss() == nil || f.orphaned })
	for _, f := range m.losses {
		losses = append(losses, Risk{Backing: f.open.backing, Err: f.open.direct.lost})
	}
	return losses
}

// Check compares the files with the backlog and with what hits see of them, and then has the placement check itself.
func (m *Manager) Check() error {
	m.place.Lock()
	defer m.place.Unlock()
	listed := 0
	for blocks := range m.place.Files() {
		f := fileOf(blocks)
		w := f.open
		if w == nil {
			continue
		}
		owed, inBacklog := f.needsRound() && !f.orphaned && w.backing != nil, w.progress.stage != clean
		if owed != inBacklog || blocks.Shown() != f.sizeForHits() {
			return fmt.Errorf("%w: file %d is owed something: %v, and in the backlog: %v; its size is %d, and %d to a hit",
				format.ErrCorrupt, blocks.ID(), owed, inBacklog, f.state.Size, blocks.Shown())
		}
		if inBacklog {
			listed++
		}
	}
	if listed != m.backlog.len() {
		return fmt.Errorf("%w: the backlog has %d files, but %d say that they are in it", format.ErrCorrupt, m.backlog.len(), listed)
	}
	return m.place.Check()
}
