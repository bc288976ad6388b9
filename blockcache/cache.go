package blockcache

import (
	"container/list"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/policy"
)

// Disk is what the engine needs of the backing directory as a whole.
type Disk interface {
	// Sync makes each file durable, with its names, and returns each one's error.
	// Where the file's own fsync did not fail, that error wraps ErrNamesUnsynced.
	Sync(files []Backing, handles []hdd.Handle) []error
	// SyncData is Sync for one file whose times need not become durable.
	SyncData(file Backing, handle hdd.Handle) error
	// Checkpoint makes durable all that only notes record so far.
	Checkpoint() error
	// Revoke records, somewhere else than on the SSD, that the log of this Token must not be used again.
	Revoke(token string) error
	// RevokeNotes is Revoke for the changes that notes record. The log's data stays good.
	RevokeNotes(token string) error
	// RevokeFile is Revoke for what the log holds of one file.
	RevokeFile(token string, id NoteID) error
}

// ErrNamesUnsynced marks a Disk.Sync that has to be repeated, but is no sign that the file's writes are lost.
var ErrNamesUnsynced = errors.New("changes to backing's names could not be synced")

// Cache is one SSD cache. Load it, Start it, settle each Recovered file, and Resume.
type Cache struct {
	cfg      Config
	layout   Layout
	reserves reserves
	id       cacheID
	// mount is the superblock's count of mounts, from Start on.
	mount    uint64
	flash    flashdev.Store
	dev      *flashdev.Device
	ram      *ramTier
	hasBytes bool
	disk     Disk
	// slack is how far a container policy may overshoot while reclaim catches up.
	slack int
	// findings are the flaws that loading worked around; damage is one that it could not.
	findings []string
	damage   error

	// leaving serialises what follows a failure of the SSD, and writes of the labels.
	leaving sync.Mutex
	labels  labels
	// left is set once changes to backing are safe from replay of data, and invalidated once the log is void.
	left, invalidated bool
	notesRevoked      bool
	triedAt           time.Time
	// cleanRevoked needs no lock, since a write-back sets it whether or not leaving is held.
	cleanRevoked atomic.Bool

	reclaiming   sync.Mutex
	survivors    []survivor
	victimBuffer []byte

	programming sync.Mutex

	background

	mu sync.Mutex
	logState
	commitState
	settleState
	blockState
	fileTable
	// failure is set for good once the log cannot be written.
	failure error
	// unrevoked holds, from then on, the files that the log may owe something and that have not been changed since.
	unrevoked map[hdd.Identity]owedFile
	// ahead holds those of them that may be newer than the log's version, until backing has all of them.
	ahead []*File
	wear  wear
	stats Stats
}

// logState is guarded by Cache.mu.
type logState struct {
	containers []container
	free       flashdev.FreeList
	// emptied containers become free when the commit that says so is durable.
	emptied   []*container
	costs     costLists
	lastEpoch epoch
	// mostErases is the highest erase count. victims counts reclaim's, and paces the search for a laggard.
	mostErases uint32
	victims    int
	streams    []*container
	// batching holds the containers with an open batch.
	batching     []*container
	segments     []segment
	buffers      int
	spareBuffers [][]byte
	// refused is, in a replay, what the recorded mount had no room for.
	refused extent
	// following is set in a replay that leaves background work to the recorded events.
	following bool
}

// commitState is guarded by Cache.mu.
type commitState struct {
	// open takes the changes of now. If committing, the one before it is in flight.
	open, durable commitNo
	committing    bool
	committed     sync.Cond
	lastCommitAt  time.Time
	attestPending bool

	queued           []logged
	queuedBytes      int
	batches          int
	uncommittedPages int
	scratch          []byte

	horizon    commitNo
	tombstones []logged
	sweep      *sweep

	notes     map[noteKey]*notePart
	noteBytes int
	lastNote  commitNo
	// rebound is the last commit in which a logged file lost its identity.
	rebound commitNo

	// lastAlive is the time in the last commit of the mount before.
	lastAlive hdd.Time
	// judged is set once no recovered file's fate depends on lastAlive, and resumed once recovery is over.
	judged, resumed bool
}

// blockState is guarded by Cache.mu.
type blockState struct {
	policy         policy.Policy
	placer         policy.ContainerPolicy // nil for a block policy
	policyCapacity int
	sealing        []*container
	// evictedBuckets were sealed with dirty blocks.
	evictedBuckets []*container

	liveBlocks, keptBlocks, dirtyBlocks, pinnedBlocks int

	// missing numbers the reads of backing that are under way, oldest first.
	missing  []uint64
	lastMiss uint64
}

// fileTable is guarded by Cache.mu.
type fileTable struct {
	files      map[fileID]*File
	byIdentity map[hdd.Identity]*File
	lastFile   *File
	nextFile   fileID
	// unused files may have nothing left worth remembering.
	unused []*File
	// pending lists the files that need a round of write-back, longest waiting first.
	pending list.List
	// bypassed holds the files with direct changes that persist's own barrier must sync, since bypassedAt.
	bypassed   []*File
	bypassedAt time.Time
	// lastDiskBarrier is when a barrier last had to write to backing.
	lastDiskBarrier time.Time
	// losses are the files whose direct writes backing has lost.
	losses []*File
}

func newCache(store flashdev.Store, layout Layout, cfg Config) *Cache {
	cfg = cfg.withDefaults(layout)
	ram, clock := newRAMTier(cfg, store != nil)
	c := &Cache{
		cfg: cfg, layout: layout, reserves: reservesOf(layout.Containers), flash: store, hasBytes: store != nil,
		dev: flashdev.New(store, layout.Geometry, cfg.Model, clock), ram: ram, background: newBackground(),
	}
	c.committed.L = &c.mu
	c.containers = make([]container, layout.Containers)
	for i := range c.containers {
		c.containers[i].id, c.containers[i].cost = flashdev.Container(i), -1
	}
	c.costs.heads, c.costs.tails = make([]*container, layout.Pages+1), make([]*container, layout.Pages+1)
	c.streams = make([]*container, cfg.Policy.Streams(layout.Containers))
	c.notes = map[noteKey]*notePart{}
	c.files, c.byIdentity, c.nextFile = map[fileID]*File{}, map[hdd.Identity]*File{}, 1
	c.policyCapacity = layout.Capacity
	c.policy = cfg.Policy.New(policy.Env{Capacity: layout.Capacity, Containers: layout.Containers, Pages: layout.Pages, Host: host{c}})
	c.placer, _ = c.policy.(policy.ContainerPolicy)
	if !cfg.Manual {
		c.slack = (c.reserves.start - c.reserves.data) * layout.Pages
	}
	c.wear = newWear(cfg, layout)
	return c
}

// Format makes the store an empty cache. The owner is kept for Owner to return.
// The wear of before, if there was one, is carried over.
func Format(store flashdev.Store, layout Layout, owner []byte, before *Cache) error {
	if err := layout.validate(); err != nil {
		return err
	}
	l := labels{super: superblock{geometry: layout.Geometry, ending: endedSettled, owner: owner[:min(len(owner), maxOwnerBytes)]}}
	rand.Read(l.super.id[:])
	if before != nil {
		l.super.serial, l.stale, l.super.wear = before.labels.super.serial, before.labels.stale, before.wear.total(before.cfg.Now())
	}
	size, err := store.Size()
	if err != nil {
		return err
	}
	// The store is never shorter than a superblock on it says.
	if size < layout.Bytes() {
		if err := store.Resize(layout.Bytes()); err != nil {
			return fmt.Errorf("make room for the cache: %w", err)
		}
	}
	if err := l.write(flashdev.New(store, layout.Geometry, flashdev.Model{}, nil)); err != nil {
		return err
	}
	if size > layout.Bytes() {
		return store.Resize(layout.Bytes())
	}
	return nil
}

// Owner returns what Format was given.
func (c *Cache) Owner() []byte { return c.labels.super.owner }

// SetOwner changes what Owner returns, durably. It follows Start.
func (c *Cache) SetOwner(owner []byte) error {
	c.leaving.Lock()
	defer c.leaving.Unlock()
	c.labels.super.owner = owner[:min(len(owner), maxOwnerBytes)]
	return c.labels.write(c.dev)
}

// Token names the log as this mount leaves it, or before Start as the last one did.
func (c *Cache) Token() string { return c.token(c.labels.super.mounts) }

// NextToken is what Token is going to be after Start.
func (c *Cache) NextToken() string { return c.token(c.labels.super.mounts + 1) }

func (c *Cache) token(mount uint64) string { return fmt.Sprintf("%x-%d", c.id, mount) }

// Layout is the cache's shape.
func (c *Cache) Layout() Layout { return c.layout }

// Start makes a loaded cache writable. Nothing was written before.
func (c *Cache) Start(disk Disk) error {
	if c.damage != nil {
		return c.damage
	}
	c.disk = disk
	// After kill -9, what was just read may be in the device's cache only.
	if err := c.dev.Sync(); err != nil {
		return fmt.Errorf("sync the cache: %w", err)
	}
	s := &c.labels.super
	s.mounts++
	c.mount = s.mounts
	c.open, c.lastEpoch = commitNo(s.mounts<<mountShift)+1, epoch(s.mounts<<mountShift)
	s.voids = slices.DeleteFunc(s.voids, func(v void) bool { return v.before <= c.horizon })
	if s.ending == endedNever {
		s.voids = slices.DeleteFunc(s.voids, func(v void) bool { return v.after == c.durable })
		s.voids = append(s.voids, void{c.durable, c.open})
	}
	if len(s.voids) > maxVoids {
		return fmt.Errorf("%w: %d mounts in a row were cut short during recovery", ErrCorrupt, maxVoids/2)
	}
	s.ending, s.durable = endedNever, c.durable
	if err := c.labels.write(c.dev); err != nil {
		return err
	}
	c.mu.Lock()
	c.durable, c.lastCommitAt = c.open-1, c.cfg.Now()
	c.prime()
	c.mu.Unlock()
	if len(s.voids) >= maxVoids/2 {
		return c.sweepNow()
	}
	return nil
}

// sweepNow moves the horizon up to the present, so that the next mount can forget the voids.
func (c *Cache) sweepNow() error {
	for done := false; !done; {
		c.mu.Lock()
		c.advanceSweep()
		done = c.sweep == nil
		open := c.open
		c.mu.Unlock()
		if err := c.commitThrough(open); err != nil {
			return err
		}
	}
	return nil
}

// Resume ends recovery and starts the background work.
func (c *Cache) Resume() {
	c.mu.Lock()
	c.judged, c.resumed = true, true
	c.mu.Unlock()
	if !c.cfg.Manual {
		c.startBackground()
	}
}

// Close stops the background work and leaves the log complete. It writes
// nothing back: call Drain first. No other call may be under way. settled says
// that no note needs replay.
func (c *Cache) Close(settled bool) error {
	c.stopBackground()
	c.mu.Lock()
	for _, f := range c.files {
		if f.orphaned {
			c.removeRange(f, 0, endOfBlocks, true)
		}
	}
	c.mu.Unlock()
	err := c.finishLog(settled && c.Stats().PendingFiles == 0)
	if err == nil {
		return nil
	}
	// With all written back, a failed SSD costs nothing but its contents.
	c.leaving.Lock()
	defer c.leaving.Unlock()
	if c.tryInvalidate(); c.invalidated || c.left {
		return nil
	}
	return err
}

func (c *Cache) finishLog(settled bool) error {
	if err := c.commitThrough(c.latest()); err != nil {
		return err
	}
	// Sealing gives every record a second copy. It changes no item but the
	// containers' own states, which the next mount corrects.
	c.mu.Lock()
	c.sealAll()
	durable, wear := c.durable, c.wear.total(c.cfg.Now())
	c.mu.Unlock()
	if err := c.persist(nil); err != nil {
		return err
	}
	c.leaving.Lock()
	defer c.leaving.Unlock()
	s := &c.labels.super
	if s.ending, s.wear = endedOwing, wear; settled {
		s.ending = endedSettled
	}
	if uint64(durable) != s.mounts<<mountShift {
		s.durable = durable
	}
	return c.labels.write(c.dev)
}
