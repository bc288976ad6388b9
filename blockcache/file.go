package blockcache

import (
	"container/list"
	"errors"
	"fmt"
	"math"
	"sync"
	"syscall"
	"time"

	"github.com/hybridfs/hybridfs/hdd"
)

// ErrStale is returned for a file whose version was set aside, because someone else changed it in backing.
var ErrStale = fmt.Errorf("the file was changed directly in backing: %w", syscall.ESTALE)

// ErrRemoved is for a Backing whose last name the caller has removed, and which it did not keep open.
var ErrRemoved = fmt.Errorf("the file was removed: %w", syscall.ESTALE)

// Backing is one file of the backing directory.
type Backing interface {
	// Acquire returns a handle that stays open until Release. It and Stat
	// return hdd.ErrGone if someone else has removed or replaced the file,
	// and ErrRemoved if the caller has.
	Acquire(access hdd.Access) (hdd.Handle, error)
	Release()
	Stat(h hdd.Handle) (hdd.Attr, error)
	// SetAside keeps our version, which it gets from f.Salvage, safe outside backing.
	SetAside(f *File) error
	// Name is for messages.
	Name() string
}

// File is a regular file's blocks and state. Cache.mu guards it.
type File struct {
	item
	fileState
	cache *Cache
	id    fileID
	index index
	// work exists while the file is in use or needs write-back.
	work               *work
	blocks, dirtyCount int
	counters           fileCounters
	users              int32
	// loggedFlags are those of the newest logged version.
	loggedFlags fileFlags
	// An orphan has no name left, so it is never logged and never written back for its own sake.
	orphaned bool
}

// work is the state of a file that is in use.
type work struct {
	// changing orders writes and truncations. flushing allows one round of
	// write-back. shaping orders changes to backing's size and times with looks at them.
	changing, flushing, shaping sync.Mutex
	lead                        lead

	// The rest is guarded by Cache.mu.
	backing Backing
	dirty   index
	// version changes whenever bytes read from backing before may be out of date.
	version uint64
	// bypassing is set during a change that is made straight in backing.
	bypassing bool
	// generation counts the changes that someone else made.
	generation uint64
	// edited is set if one of them moved the size or the mtime, and the caller has not caught up.
	edited bool
	// awaited is set once nobody can still be in the write that stamped base.
	awaited bool
	// ticket is the commit of the last change, and dataTicket that of the last one but to times.
	ticket, dataTicket commitNo
	// cutTicket is the commit of the last truncation that backing is owed.
	cutTicket commitNo
	// announced is the commit since which the log has had the writing flag and the evidence, or the file's tombstone.
	announced commitNo
	// evidence is nil without the writing flag.
	evidence      *evidence
	likeness      likeness
	changedAt     hdd.Time
	reads, writes sequence
	stream        stream
	// calledData is the block that SEEK_DATA gave last. SEEK_HOLE must agree, although
	// backing calls preallocated space data only until we drop its pages.
	calledData extent
	// sizeHint stands in for an unknownSize.
	sizeHint int64

	// modifying counts our changes to backing that are under way. While there
	// are any, or if blind, base may lag behind our own work.
	modifying int
	blind     bool
	// vague is set on a file system without stable identities.
	vague  bool
	quirks hdd.Quirks
	// directs counts the changes that bypassed the log; the first directsSynced are durable.
	directs, directsSynced uint64
	// The first directsFailed have met a failed sync. What is left of them, such as the size, is still owed one.
	directsFailed uint64
	// timeBypassed is set while the mtime was set without the log, and backing has not synced it.
	timeBypassed bool
	// awaitingSync is set while the file is in Cache.bypassed.
	awaitingSync bool
	// truncations counts the times that backing's size was set other than by a round.
	truncations uint64
	// absorbed is set once the log has held anything that backing was owed.
	absorbed bool
	// outdated is set once no crash can leave backing with the fingerprint that a failed log holds.
	outdated bool
	stale    bool
	// deserted is set on a file that someone else has removed, and that can still be read.
	deserted bool
	lossState
	// distrusted is set once backing may show bytes that its disk does not have. They are not cached again.
	distrusted bool
	// forgotten is set while that may be so for dirty blocks, from a failed sync until all are written again.
	forgotten     bool
	failedSyncs   uint64
	lastSyncError error

	queue     *list.Element
	since     time.Time
	lastWrite time.Time
	cursor    blockNo
	// evicted, if set, is all that the next round is to take.
	evicted      []blockNo
	stall        error
	retries      int
	retryAt      time.Time
	reportedLoss bool
}

func (c *Cache) newFileID() fileID {
	c.nextFile++
	return c.nextFile - 1
}

// Open returns the file that has the identity, without any block that attr shows to be out of date.
func (c *Cache) Open(identity hdd.Identity, attr hdd.Attr, backing Backing) *File {
	c.mu.Lock()
	defer c.mu.Unlock()
	f := c.byIdentity[identity]
	if f == nil {
		f = &File{cache: c, id: c.newFileID()}
		f.identity = identity
		c.files[f.id], c.byIdentity[identity] = f, f
	}
	idle := f.work == nil
	f.users++
	w := f.working()
	if w.backing = backing; idle {
		w.vague, w.quirks = !attr.ID.Stable(), attr.Quirks
	}
	if idle && f.base != fingerprintOf(attr) {
		f.reset(attr)
	}
	return f
}

// Close gives back what Open or Recovered returned. A file that is Pending must stay open.
func (f *File) Close() {
	c := f.cache
	c.mu.Lock()
	last := f.users == 1 && f.orphaned
	c.mu.Unlock()
	if last {
		f.dropClean(0, endOfBlocks)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	f.release()
}

func (f *File) release() {
	c := f.cache
	if f.users--; f.users > 0 {
		return
	}
	if f.orphaned {
		c.removeRange(f, 0, endOfBlocks, true)
		c.fitPolicy()
	} else if f.needsRound() {
		return
	}
	f.work = nil
	if f.blocks == 0 && f.home == nil {
		c.dropIfUnused(f)
	} else if f.blocks == 0 {
		c.unused = append(c.unused, f)
		c.wakeLog.ring()
	}
}

// dropIfUnused forgets a file of which nothing is left.
func (c *Cache) dropIfUnused(f *File) {
	if f.work != nil || f.blocks > 0 || f.is(flagPinned) && !f.orphaned {
		return
	}
	delete(c.files, f.id)
	c.lastFile = nil
	c.unbind(f)
	c.bury(f)
}

func (c *Cache) unbind(f *File) {
	if c.byIdentity[f.identity] == f {
		delete(c.byIdentity, f.identity)
	}
}

// Orphan tells of a file that has lost its last name. It lives until it is closed, and is not written back.
func (c *Cache) Orphan(f *File) {
	c.lockForChange()
	defer c.mu.Unlock()
	f.orphan()
}

// orphan makes sure that neither a lookup nor recovery finds the file again.
func (f *File) orphan() {
	c := f.cache
	f.orphaned = true
	c.unbind(f)
	c.bury(f)
	if f.work != nil {
		if f.queued {
			f.work.announced = c.open
		}
		f.changed()
		c.record(Event{Op: OpDelete, File: f.id})
	}
}

// Rebind moves the blocks that are cached under one identity to another, where
// identity follows the name. What was cached under the other is dropped.
func (c *Cache) Rebind(moves map[hdd.Identity]hdd.Identity) {
	c.lockForChange()
	defer c.mu.Unlock()
	moved := map[hdd.Identity]*File{}
	for from, to := range moves {
		moved[to] = c.byIdentity[from]
		delete(c.byIdentity, from)
	}
	for to, f := range moved {
		if old := c.byIdentity[to]; old != nil {
			c.disuse(old)
		}
		if f != nil && f.home != nil {
			c.rebound = c.open
		}
		switch {
		case f == nil:
		case c.crowded() && f.work == nil:
			c.disuse(f)
		default:
			f.identity, c.byIdentity[to] = to, f
			f.changed()
		}
	}
}

// AwaitRebinds returns once no crash can find blocks under an identity that Rebind has taken from them.
// It must precede giving that identity to another file, which may well have the same size and times.
func (c *Cache) AwaitRebinds() error {
	c.mu.Lock()
	rebound := c.rebound
	c.mu.Unlock()
	if rebound == 0 {
		return nil
	}
	return c.Await(Ticket(rebound))
}

// disuse drops a file that is no longer what its identity stands for.
func (c *Cache) disuse(f *File) {
	c.unbind(f)
	if f.work == nil {
		c.removeRange(f, 0, endOfBlocks, true)
		c.unused = append(c.unused, f)
	}
}

// ID is the file's id, which its note can share.
func (f *File) ID() NoteID { return f.id }

func (f *File) working() *work {
	if f.work == nil {
		f.work = new(work)
	}
	return f.work
}

func (f *File) knownBlocks() uint64 {
	if f.size == unknownSize {
		return uint64(blocksFor(f.work.sizeHint))
	}
	return uint64(blocksFor(f.size))
}

// holdsData reports whether the cache has content that backing lacks.
func (f *File) holdsData() bool { return f.dirtyCount > 0 || f.is(flagCut) || f.size > f.backed }

func (f *File) needsRound() bool { return f.holdsData() || f.is(flagTimed|flagWriting) }

// Pending reports whether the file needs write-back, or would after a crash.
func (f *File) Pending() bool {
	c := f.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	w := f.work
	return !f.orphaned && (f.needsRound() || w.distrusted || w.absorbed && w.ticket > c.durable)
}

// Unsynced reports whether backing may have changes to the file that are not durable yet.
func (f *File) Unsynced() bool {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	return f.is(flagWriting) && !f.orphaned
}

// HoldsData reports whether the cache has content that backing lacks.
func (f *File) HoldsData() bool {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	return f.holdsData()
}

// changed follows every change to the file's state or its dirty blocks.
func (f *File) changed() {
	c, w := f.cache, f.work
	if !f.gone && (f.home != nil || f.blocks > 0 || f.holdsData() || f.is(flagPinned) ||
		f.is(flagTimed|flagWriting) && c.cfg.WritePolicy.Absorbs()) {
		c.queue(f)
	}
	if w == nil {
		return
	}
	if f.queued {
		w.ticket = c.open
	}
	switch due := f.needsRound() && !f.orphaned && w.backing != nil; {
	case due && w.queue == nil:
		w.since, w.queue, c.settled = c.cfg.Now(), c.pending.PushBack(f), false
		if c.pending.Len() == 1 {
			c.wakeWriteback.ring()
		}
	case !due && w.queue != nil:
		c.pending.Remove(w.queue)
		w.queue, w.stall, w.retries, w.retryAt, w.cursor = nil, nil, 0, time.Time{}, 0
	}
}

func (f *File) noteLogged() {
	if f.work != nil && f.flags&^f.loggedFlags&flagWriting != 0 {
		f.work.announced = f.cache.open
	}
	f.loggedFlags = f.flags
}

// reset takes backing as it is now. The file must hold no data that backing lacks.
func (f *File) reset(attr hdd.Attr) {
	f.cache.removeRange(f, 0, endOfBlocks, true)
	f.base, f.size, f.backed, f.mtime = fingerprintOf(attr), attr.Size, attr.Size, attr.Mtime
	f.flags &^= flagTimed | flagCut
	w := f.work
	w.truncations++
	w.version++
	w.calledData, w.likeness, w.awaited = extent{}, likeness{}, attr.Size == 0
	if w.evidence != nil {
		f.restartEvidence()
	}
	f.changed()
}

// Overlay returns attr as the application must see it, and the number of
// changes that someone else is known to have made to the file.
func (f *File) Overlay(attr hdd.Attr) (shown hdd.Attr, generation uint64) {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	const perBlock = blockSize / 512
	if f.is(flagCut) {
		attr.Sectors = min(attr.Sectors, int64(blocksFor(f.backed))*perBlock)
	}
	attr.Sectors = min(attr.Sectors+int64(f.dirtyCount)*perBlock, max(attr.Sectors, int64(blocksFor(f.size))*perBlock))
	attr.Size, attr.Mtime = f.size, f.mtime
	if later(f.work.changedAt, attr.Ctime) {
		attr.Ctime = f.work.changedAt
	}
	return attr, f.work.generation
}

// Touch runs a change of ours that moves nothing but backing's ctime, such as a
// rename. The change returns the attributes that it left.
func (f *File) Touch(change func() (hdd.Attr, error)) error {
	f.work.shaping.Lock()
	defer f.work.shaping.Unlock()
	after, err := change()
	if err != nil {
		return err
	}
	f.cache.lockForChange()
	defer f.cache.mu.Unlock()
	if f.sameContent(f.base, fingerprintOf(after)) && later(after.Ctime, f.base.ctime) {
		f.base.ctime = after.Ctime
		f.changed()
	}
	return nil
}

// use runs do with an open handle.
func (f *File) use(access hdd.Access, do func(h hdd.Handle) error) error {
	backing := f.backing()
	h, err := backing.Acquire(access)
	if errors.Is(err, hdd.ErrGone) {
		return ErrStale
	} else if err != nil {
		return err
	}
	defer backing.Release()
	return do(h)
}

func (f *File) backing() Backing {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	return f.work.backing
}

func blockOf(off int64) blockNo    { return blockNo(off / blockSize) }
func blocksFor(size int64) blockNo { return blockNo((uint64(size) + blockSize - 1) / blockSize) }

// offsetOf stops at the largest size, since the last possible block ends one byte beyond it.
func offsetOf(b blockNo) int64 {
	if b > math.MaxInt64/blockSize {
		return math.MaxInt64
	}
	return int64(b) * blockSize
}
