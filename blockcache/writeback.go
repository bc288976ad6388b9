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
	complete                 bool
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
	// pace, unless nil, is called after each write.
	pace func(blocks int)
}

// wholeRound leaves nothing owed that was owed when it began.
var wholeRound = round{budget: allBlocks}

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
//  3. After the sync, only pages that still have the mark turn clean.
func (c *Cache) writeBack(files []*File, r round) []error {
	jobs := make([]job, len(files))
	var announced Ticket
	for i, f := range files {
		jobs[i] = job{file: f, backing: f.backing()}
		announced = max(announced, jobs[i].begin())
	}
	if c.commitThrough(commitNo(announced)) != nil {
		c.outdate(jobs)
	}

	buffer := getBuffer()
	defer putBuffer(buffer)
	var written []*job
	var backings []Backing
	var handles []hdd.Handle
	for i := range jobs {
		if j := &jobs[i]; j.handle != nil {
			r.budget -= j.take(r.budget)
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

func (j *job) begin() Ticket {
	f := j.file
	f.cache.mu.Lock()
	j.evicted, f.work.evicted = f.work.evicted, nil
	// Were backing cut before the log knows, replay would put old blocks into an emptied file.
	needed, access, cut := f.needsRound(), hdd.ForRead, Ticket(f.work.cutTicket)
	if f.holdsData() {
		access = hdd.ForWrite
	}
	f.cache.mu.Unlock()
	if !needed {
		return 0
	}
	var announced Ticket
	j.handle, announced, j.err = f.beginModifying(access)
	j.readOnly = access == hdd.ForRead
	return max(announced, cut)
}

// take fixes what the job covers, and returns the number of blocks.
func (j *job) take(budget int) int {
	f, c, w := j.file, j.file.cache, j.file.work
	c.mu.Lock()
	defer c.mu.Unlock()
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
	blocks := 0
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
	if j.state.is(flagCut) {
		if err := j.handle.Truncate(j.state.backed); err != nil {
			return err
		}
	}
	put := func(off int64, p []byte, readErr error) error {
		blocks := len(p) / blockSize
		if readErr != nil {
			j.lost = true
			c.mu.Lock()
			defer c.mu.Unlock()
			if s, ok := f.work.dirty.get(blockOf(off)); ok {
				k, page := c.locate(s)
				k.flushing.unset(page)
			}
			return nil
		}
		n, err := j.handle.WriteAt(p[:max(min(int64(len(p)), j.state.size-off), 0)], off)
		c.mu.Lock()
		f.counters.backingWritten += uint64(n)
		c.stats.BackingWriteBytes += uint64(n)
		c.mu.Unlock()
		if pace != nil {
			pace(blocks)
		}
		return err
	}
	for _, r := range j.ranges {
		for b := r.block; b < r.end(); b += chunkBlocks {
			if err := f.eachCached(b, min(b+chunkBlocks, r.end()), buffer, put); err != nil {
				return err
			}
		}
	}
	return nil
}

// finish gives backing its size and time, unless writing failed with err.
func (j *job) finish(err error) error {
	f, c, w := j.file, j.file.cache, j.file.work
	w.shaping.Lock()
	defer w.shaping.Unlock()
	c.mu.Lock()
	grow := j.state.size > j.state.backed && w.truncations == j.truncations
	j.state.mtime, j.directsAtFinish = f.mtime, w.directs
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
		c.modifying++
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
	for _, r := range j.ranges {
		f.cleanFlushed(r.block, r.end())
	}
	w.directsSynced = max(w.directsSynced, j.directsAtFinish)
	if j.state.is(flagCut) {
		f.flags &^= flagCut
	}
	if w.truncations == j.truncations {
		f.backed = max(f.backed, j.state.size)
	}
	if j.timesOwed {
		// A crash may still bring back an older fingerprint, so the writing flag stays too.
		f.flags |= flagTimed
	} else if w.modifying == 0 && !w.blind && w.directs == j.directsAtFinish && !j.lost {
		f.flags &^= flagWriting
		if f.mtime == j.state.mtime && !f.holdsData() {
			f.flags &^= flagTimed
			f.mtime, w.timeBypassed = f.base.mtime, false
		}
	}
	c.record(Event{Op: OpWriteBack, File: f.id, Size: f.size})
	f.changed()
	c.fitPolicy()
}

// SyncFailed tells of a failed fsync of the backing file that the caller made.
// The kernel reports such a failure once, so no round under way may count as a success.
func (f *File) SyncFailed(err error) {
	f.cache.lockForChange()
	defer f.cache.mu.Unlock()
	f.syncFailed(err)
}

func (f *File) syncFailed(err error) {
	w := f.work
	if errors.Is(err, ErrNamesUnsynced) {
		return
	}
	w.version++
	w.failedSyncs++
	w.lastSyncError = err
	if w.directs > max(w.directsSynced, w.directsFailed) || w.bypassing {
		// The kernel has forgotten pages of which the log has no dirty copy.
		f.cache.removeRange(f, 0, endOfBlocks, false)
		w.lost, w.directsFailed, w.distrusted = err, w.directs, true
		if !slices.Contains(f.cache.losses, f) {
			f.cache.losses = append(f.cache.losses, f)
		}
	}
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
	case failed:
		c.stats.BackingErrors++
		w.stall, w.retryAt = j.err, c.cfg.Now().Add(min(100*time.Millisecond<<min(w.retries, 10), maxRetryDelay))
		w.retries++
		c.wakeWriteback.ring()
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
