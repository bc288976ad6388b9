package blockcache

import (
	"cmp"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/hybridfs/hybridfs/hdd"
)

const (
	allBlocks = math.MaxInt
	// maxRetryDelay caps the back-off for a file that backing refuses.
	maxRetryDelay = 8 * time.Second
	// maxAsideDelay caps it for one that cannot be set aside, since each try may fill the SSD.
	maxAsideDelay = 30 * time.Minute
)

// job is one file's part in a round of write-back.
type job struct {
	file    *File
	backing Backing
	// handle is nil if the job never started, or there was nothing to do.
	handle hdd.Handle
	// readOnly is set if there was no content to write when the handle was opened.
	readOnly bool
	err      error
	// evicted, if set, is all that the job takes.
	evicted []blockNo
	// lost is set if a damaged block had to be left out.
	lost bool
	// timesOwed is set if the sync leaves the times out.
	timesOwed bool

	// The rest is the file as it was when the job was taken.
	ranges []extent
	state  fileState
	// complete means that ranges reach to the file's last dirty block.
	complete bool
	// all means that they hold every dirty block.
	all                      bool
	truncations, failedSyncs uint64
	// directsAtFinish counts the direct changes that came before the sync.
	directsAtFinish uint64
	taken           time.Time
}

// round says how much one write-back does.
type round struct {
	// budget is the most dirty blocks that it takes.
	budget int
	// scope may be DataOnly for a single file, whose times then stay owed.
	scope Scope
	// awaited is set if a program waits for it, and needed if even a deleted file cannot do without it.
	awaited, needed bool
	// pace, unless nil, is called after each write.
	pace func(blocks int)
}

// wholeRound leaves nothing owed that was owed when it began.
var wholeRound = round{budget: allBlocks}

// neededRound is a wholeRound that a change to the file builds on.
var neededRound = round{budget: allBlocks, awaited: true, needed: true}

// writeBack is Cache.writeBack for one file.
func (f *File) writeBack(r round) error { return f.cache.writeBack([]*File{f}, r)[0] }

func (f *File) lockedRound(r round) error {
	f.work.flushing.Lock()
	defer f.work.flushing.Unlock()
	return f.writeBack(r)
}

// writeBack takes dirty blocks of the files to backing, with their sizes and
// times, and syncs them. It returns each file's error. The caller holds every
// file's flushing lock.
//
// Writers go on meanwhile:
//  1. Taking a job marks its blocks as flushing. Reclaim moves that mark with the block.
//  2. An overwrite is a new page without the mark. The job writes whichever
//     version it finds, so backing gets at least what was there when it began.
//     The overwrite amends the evidence, and the job waits for that first.
//  3. After the sync, only pages that still have the mark turn clean.
func (c *Cache) writeBack(files []*File, r round) []error {
	jobs := make([]job, len(files))
	for i, f := range files {
		jobs[i] = job{file: f, backing: f.backing()}
		jobs[i].begin(r)
	}
	buffer := getBuffer()
	defer putBuffer(buffer)
	var announced commitNo
	for i := range jobs {
		if j := &jobs[i]; j.handle != nil {
			r.budget -= j.take(r.budget)
			announced = max(announced, j.announce(buffer))
		}
	}
	if c.commitThrough(announced) != nil {
		c.outdate(jobs)
	}

	var written []*job
	var backings []Backing
	var handles []hdd.Handle
	for i := range jobs {
		if j := &jobs[i]; j.handle != nil {
			if j.err = j.finish(j.write(buffer, r.pace)); j.err == nil {
				written, backings, handles = append(written, j), append(backings, j.backing), append(handles, j.handle)
			}
		}
	}
	switch {
	case len(written) == 0:
	case r.scope == DataOnly && !written[0].state.is(flagCut):
		written[0].timesOwed = true
		written[0].settle(c.disk.SyncData(backings[0], handles[0]))
	default:
		for i, err := range c.disk.Sync(backings, handles) {
			written[i].settle(err)
		}
	}
	errs := make([]error, len(jobs))
	for i := range jobs {
		errs[i] = jobs[i].end()
	}
	return errs
}

func (j *job) begin(r round) {
	f := j.file
	f.cache.mu.Lock()
	j.evicted, f.work.evicted = f.work.evicted, nil
	needed, access, depth := f.needsRound() && (r.needed || !f.orphaned), hdd.ForRead, ofOpening
	if f.holdsData() {
		if access, depth = hdd.ForWrite, ofOverwritten; r.awaited && !f.work.vague && !f.work.quirks.Has(hdd.OpenKeepsName) {
			depth = ofEnds
		}
	}
	f.cache.mu.Unlock()
	if needed {
		j.handle, j.err = f.beginModifying(access, depth)
		j.readOnly = access == hdd.ForRead
	}
}

// announce has the evidence allow for the job, and returns the commit that must be durable before it writes.
// That commit also has the job's blocks and its truncation: were backing cut before
// the log knows, replay would put old blocks into an emptied file.
func (j *job) announce(buffer []byte) commitNo {
	f, c := j.file, j.file.cache
	if c.hasBytes && slices.ContainsFunc(j.ranges, func(r extent) bool { return r.block == 0 }) {
		_ = f.eachCached(0, 1, buffer, func(off int64, p []byte, readErr error) error {
			if c.mu.Lock(); readErr == nil {
				f.allowOpening(p, off)
			}
			c.mu.Unlock()
			return nil
		})
	}
	c.lockForChange()
	defer c.mu.Unlock()
	if j.readOnly || f.orphaned {
		return f.announcement()
	}
	f.allowSize(j.state.size)
	return max(f.announcement(), min(f.work.dataTicket, f.work.ticket), f.work.cutTicket)
}

// take fixes what the job covers, and returns the number of blocks.
func (j *job) take(budget int) (blocks int) {
	f, c, w := j.file, j.file.cache, j.file.work
	c.mu.Lock()
	defer c.mu.Unlock()
	defer func() { j.all = blocks == f.dirtyCount }()
	j.failedSyncs = w.failedSyncs
	j.state, j.truncations, j.taken = f.fileState, w.truncations, c.cfg.Now()
	c.record(Event{Op: OpFlushing, File: f.id, Length: int64(min(max(budget, 0), c.layout.Capacity)) * blockSize, Size: f.size})
	if j.readOnly {
		// What has arrived since the file was opened waits for the next round.
		j.state.size, j.complete = f.backed, true
		return 0
	}
	if j.evicted != nil {
		return j.takeEvicted()
	}
	if budget >= f.dirtyCount {
		w.cursor = 0
	}
	j.complete = true
	for e := range w.dirty.between(w.cursor, endOfBlocks) {
		if blocks >= budget {
			w.cursor, j.complete = e.block, false
			break
		}
		k, page := c.locate(e.slot)
		for i := range int(e.count) {
			k.flushing.set(page + i)
		}
		blocks += int(e.count)
		if last := len(j.ranges) - 1; last >= 0 && j.ranges[last].end() == e.block && j.ranges[last].count < 1<<30 {
			j.ranges[last].count += e.count
		} else {
			j.ranges = append(j.ranges, e)
		}
	}
	if j.complete {
		w.cursor = 0
	}
	if c.cfg.FlushOrder == LeastRecent {
		slices.SortFunc(j.ranges, func(a, b extent) int {
			ka, _ := c.locate(a.slot)
			kb, _ := c.locate(b.slot)
			return cmp.Or(cmp.Compare(ka.epoch, kb.epoch), cmp.Compare(a.slot, b.slot))
		})
	}
	return blocks
}

func (j *job) write(buffer []byte, pace func(blocks int)) error {
	f, c := j.file, j.file.cache
	if err := j.checkForHoles(buffer); err != nil {
		return err
	}
	if j.state.is(flagCut) {
		c.mu.Lock()
		f.work.likeness.forget(blockOf(j.state.backed), endOfBlocks)
		c.mu.Unlock()
		if err := j.handle.Truncate(j.state.backed); err != nil {
			return err
		}
	}
	put := func(off int64, p []byte, readErr error) error {
		blocks := len(p) / blockSize
		if readErr != nil && j.isHole(off) && c.Failed() {
			return readErr
		} else if readErr != nil {
			j.lost = true
			c.mu.Lock()
			defer c.mu.Unlock()
			if s, ok := f.work.dirty.get(blockOf(off)); ok {
				k, page := c.locate(s)
				k.flushing.unset(page)
			}
			f.loosen(off, offsetOf(blockOf(off)+1)) // an earlier round may have written it
			return nil
		}
		c.mu.Lock()
		f.allowOpening(p, off)
		announced, amended := f.work.announced, f.work.evidence != nil && f.work.announced > c.durable
		c.mu.Unlock()
		if amended {
			_ = c.commitThrough(announced) // without the log, the data is better off on backing
		}
		size := max(min(int64(len(p)), j.state.size-off), 0)
		n, err := j.handle.WriteAt(p[:size], off)
		clear(p[size:])
		c.mu.Lock()
		j.wrote(blockOf(off), p, err == nil)
		f.counters.backingWritten += uint64(n)
		c.stats.BackingWriteBytes += uint64(n)
		c.mu.Unlock()
		if pace != nil {
			pace(blocks)
		}
		return err
	}
	return j.eachBlock(buffer, put)
}

func (j *job) eachBlock(buffer []byte, visit func(off int64, p []byte, readErr error) error) error {
	for _, r := range j.ranges {
		for b := r.block; b < r.end(); b += chunkBlocks {
			if err := j.file.eachCached(b, min(b+chunkBlocks, r.end()), buffer, visit); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkForHoles keeps a job from starting if it would leave zeros in place of an unreadable block.
// After a failure no log says that they are wrong, and the SSD may yet give the block back.
func (j *job) checkForHoles(buffer []byte) error {
	if !j.file.cache.Failed() {
		return nil
	}
	return j.eachBlock(buffer, func(off int64, _ []byte, readErr error) error {
		if j.isHole(off) {
			return readErr
		}
		return nil
	})
}

// isHole reports whether leaving out the block at off would leave zeros in it.
func (j *job) isHole(off int64) bool {
	return min(offsetOf(blockOf(off)+1), j.state.size) > j.state.backed
}

// wrote keeps the likeness in step with a write of whole blocks. The caller holds Cache.mu.
func (j *job) wrote(first blockNo, p []byte, whole bool) {
	l, end := &j.file.work.likeness, first+blockNo(len(p)/blockSize)
	l.forget(first, end)
	if !whole || !j.file.needsEvidence() {
		return
	}
	for b := first; b < end; b++ {
		if b < headBlocks || b+1 == blocksFor(j.state.size) {
			l.learn(b, pageOf(p, int(b-first)))
		}
	}
}

// finish gives backing its size and time, unless writing failed with err.
func (j *job) finish(err error) error {
	f, c, w := j.file, j.file.cache, j.file.work
	w.shaping.Lock()
	defer w.shaping.Unlock()
	c.mu.Lock()
	grow := j.state.size > j.state.backed && w.truncations == j.truncations
	j.state.mtime, j.directsAtFinish = f.mtime, w.directs
	w.syncing, w.direct = union(w.syncing, w.direct), nil
	timed := len(j.ranges) > 0 || j.state.is(flagCut) || grow || f.is(flagTimed)
	c.mu.Unlock()
	if err == nil && grow {
		var attr hdd.Attr
		if attr, err = j.handle.Stat(); err == nil && attr.Size < j.state.size {
			err = j.handle.Truncate(j.state.size)
		}
	}
	if err == nil && timed {
		err = setMtime(j.handle, j.state.mtime)
	}
	f.endModifying(j.handle, func(fingerprint) {})
	return err
}

// settle takes in the result of the sync.
func (j *job) settle(err error) {
	f, c, w := j.file, j.file.cache, j.file.work
	j.err = err
	if err == nil && w.vague {
		// Such a file system has only now fixed the times for good.
		w.shaping.Lock()
		c.mu.Lock()
		w.modifying++
		c.mu.Unlock()
		f.endModifying(j.handle, func(fingerprint) {})
		w.shaping.Unlock()
	}
	c.lockForChange()
	defer c.mu.Unlock()
	w.version++
	if err != nil {
		f.syncFailed(err)
		return
	} else if w.failedSyncs != j.failedSyncs {
		j.err = w.lastSyncError
		return
	}
	if w.stale {
		return
	}
	// Unless all that we did to backing is durable now, the evidence must go on allowing for it.
	w.forgotten = w.forgotten && !j.all
	allSynced := w.modifying == 0 && !w.blind && w.directs == j.directsAtFinish && !j.lost && !w.forgotten
	for _, r := range j.ranges {
		if f.cleanFlushed(r.block, r.end()); !allSynced {
			f.loosen(offsetOf(r.block), offsetOf(r.end()))
		}
	}
	w.directsSynced, w.syncing = max(w.directsSynced, j.directsAtFinish), nil
	if j.state.is(flagCut) {
		f.flags &^= flagCut
	}
	if w.truncations == j.truncations {
		f.backed = max(f.backed, j.state.size)
	}
	if j.timesOwed {
		// A crash may still bring back an older fingerprint, so the writing flag stays too.
		if f.flags |= flagTimed; allSynced && w.evidence != nil {
			f.restartEvidence()
		}
	} else if allSynced {
		f.flags, w.evidence = f.flags&^flagWriting, nil
		if f.mtime == j.state.mtime && !f.holdsData() {
			f.flags &^= flagTimed
			f.mtime, w.timeBypassed = f.base.mtime, false
		}
	}
	c.record(Event{Op: OpWriteBack, File: f.id, Size: f.size})
	f.changed()
	c.fitPolicy()
}

func (f *File) cleanFlushed(from, to blockNo) {
	c := f.cache
	for e := range f.work.dirty.between(from, to) {
		k, first := c.locate(e.slot)
		for i := range int(e.count) {
			if b, page := e.block+blockNo(i), first+i; !k.flushing.has(page) {
				continue
			} else if k.kept.has(page) || f.is(flagPinned) && c.pinnedBlocks <= c.pinLimit() {
				c.markClean(f, b, k, page)
			} else {
				c.kill(f, b)
			}
		}
	}
}

// end releases the job, and schedules the file's next round.
func (j *job) end() error {
	c, w := j.file.cache, j.file.work
	if j.handle != nil {
		if j.err == nil && len(j.ranges) > 0 {
			j.handle.DropPages(0, j.state.size)
		}
		j.backing.Release()
	}
	if j.err == nil && j.lost {
		j.err = errDirtyLost
	}
	c.mu.Lock()
	first := w.stall == nil
	failed := j.err != nil && !errors.Is(j.err, ErrStale) && w.queue != nil
	switch {
	case errors.Is(j.err, ErrRemoved):
		// The caller is about to make it an orphan.
		j.err, failed, w.retryAt = nil, false, c.cfg.Now().Add(CommitDelay)
	case failed:
		j.file.stalled(j.err, maxRetryDelay)
	case w.queue != nil && j.handle != nil:
		w.stall, w.retries, w.retryAt = nil, 0, time.Time{}
		if j.complete && !j.timesOwed {
			w.since = j.taken
			c.pending.MoveToBack(w.queue)
		}
	}
	c.mu.Unlock()
	if failed && first {
		c.cfg.Logger.Warn("write-back failed; the data is kept and will be retried", "file", j.backing.Name(), "error", j.err)
	}
	return j.err
}

// stalled schedules another try of a pending file. The caller holds Cache.mu.
func (f *File) stalled(err error, longest time.Duration) {
	c, w := f.cache, f.work
	c.stats.BackingErrors++
	w.stall, w.retryAt = err, c.cfg.Now().Add(min(100*time.Millisecond<<min(w.retries, 16), longest))
	w.retries++
	c.wakeWriteback.ring()
}
