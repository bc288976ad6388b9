package writeback

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/event"
	"github.com/hybridfs/hybridfs/blockcache/internal/evidence"
	"github.com/hybridfs/hybridfs/blockcache/internal/extent"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/blockcache/internal/reader"
	"github.com/hybridfs/hybridfs/hdd"
)

const (
	// maxRetryDelay caps the back-off for a file that backing refuses.
	maxRetryDelay = 8 * time.Second
	// maxAsideDelay caps it for one that cannot be set aside, since each try may fill the SSD.
	maxAsideDelay = 30 * time.Minute
)

// job is one file's part in a round. Its methods take the lock, and run in the order in which they stand here.
type job struct {
	file    *File
	backing Backing
	// handle is nil if the job never started, or there was nothing to do.
	handle hdd.Handle
	// readOnly is set if there was no content to write when the handle was opened.
	readOnly bool
	err      error
	// lost is set if a damaged block had to be left out.
	lost bool
	// timesOwed is set if the sync leaves the times out.
	timesOwed bool

	// The rest is the file as it was when the job was taken. An extent's slot is that of its first block.
	extents []extent.Extent
	state   format.FileState
	taken   time.Time
	// complete means that the extents reach to the file's last dirty block, and all that they hold every one.
	complete, all            bool
	truncations, failedSyncs uint64
	// directs counts the direct changes that came before the sync.
	directs uint64
}

func (j *job) begin(o order) {
	f, m, w := j.file, j.file.m, j.file.open
	m.place.Lock()
	m.backlog.begin(f)
	j.backing = w.backing
	needed, access, depth := f.needsRound() && (o.needed || !f.orphaned), hdd.ForRead, evidence.OfPrefix
	if f.holdsData() {
		if access, depth = hdd.ForWrite, evidence.OfOverwritten; o.awaited && !w.traits.unstable && !w.traits.quirks.Has(hdd.OpenKeepsName) {
			depth = evidence.OfEnds
		}
	}
	m.place.Unlock()
	if needed {
		j.handle, j.err = f.beginModifying(access, depth)
		j.readOnly = access == hdd.ForRead
	}
}

// take fixes what the job covers, and returns the number of blocks. only, unless nil, is all that it takes.
func (j *job) take(budget int, only []block.No) (blocks int) {
	f, m, w := j.file, j.file.m, j.file.open
	m.place.Lock()
	defer m.place.Unlock()
	j.state, j.taken, j.truncations, j.failedSyncs = f.state, m.cfg.Now(), w.modified.truncations, w.syncs.count
	f.record(event.Flushing, 0, int64(min(max(budget, 0), m.place.Capacity()))*block.Size)
	cover := func(e extent.Extent) {
		m.place.MarkFlushing(e, true)
		blocks += int(e.Count)
		if last := len(j.extents) - 1; last >= 0 && j.extents[last].End() == e.Block && j.extents[last].Count < 1<<30 {
			j.extents[last].Count += e.Count
		} else {
			j.extents = append(j.extents, e)
		}
	}
	switch dirty, cursor := f.blocks.Dirty(), &w.progress.cursor; {
	case j.readOnly:
		// What has arrived since the file was opened waits for the next round.
		j.state.Size, j.complete = f.state.Backed, true
	case only != nil:
		slices.Sort(only)
		for _, b := range slices.Compact(only) {
			if s := dirty.Get(b); s != extent.None {
				cover(extent.Extent{Block: b, Slot: s, Count: 1})
			}
		}
	default:
		from := *cursor
		if budget >= f.blocks.DirtyLen() {
			from = 0
		}
		*cursor, j.complete = 0, true
		for e := range dirty.Within(block.Onward(from)) {
			if blocks >= budget {
				*cursor, j.complete = e.Block, false
				break
			}
			cover(e)
		}
		if m.cfg.LeastRecent {
			slices.SortFunc(j.extents, m.byAge)
		}
	}
	j.all = blocks == f.blocks.DirtyLen()
	return blocks
}

// byAge orders extents as they were written. It needs the lock.
func (m *Manager) byAge(a, b extent.Extent) int {
	ka, _ := m.log.Space.Locate(a.Slot)
	kb, _ := m.log.Space.Locate(b.Slot)
	return cmp.Or(cmp.Compare(ka.Epoch(), kb.Epoch()), cmp.Compare(a.Slot, b.Slot))
}

// announce has the evidence allow for the job, and returns the commit that must be durable before it writes.
// That commit also has the job's blocks and its truncation: were backing cut before
// the log knows, replay would put old blocks into an emptied file.
func (j *job) announce(buffer []byte) format.CommitNo {
	f, m, w := j.file, j.file.m, j.file.open
	if m.cfg.Evidence && slices.ContainsFunc(j.extents, func(e extent.Extent) bool { return e.Block == 0 }) {
		_ = w.reader.EachCached(block.Only(0), buffer, func(off int64, p []byte, readErr error) error {
			if m.place.Lock(); readErr == nil {
				f.amend(w.modified.evidence.AllowPrefix(p, off))
			}
			m.place.Unlock()
			return nil
		})
	}
	m.place.LockForChange()
	defer m.place.Unlock()
	if j.readOnly || f.orphaned {
		return f.announcement()
	}
	f.amend(w.modified.evidence.AllowSize(j.state.Size))
	return max(f.announcement(), min(w.commits.data, w.commits.last), w.commits.cut)
}

func (j *job) write(buffer []byte, pace func(blocks int)) error {
	f, m := j.file, j.file.m
	// After a failure no log says that zeros in place of an unreadable block are wrong, and the SSD may yet give it back.
	if m.failed() {
		if err := j.eachBlock(buffer, func(off int64, _ []byte, readErr error) error {
			if j.isHole(off) {
				return readErr
			}
			return nil
		}); err != nil {
			return err
		}
	}
	if j.state.Is(format.Cut) {
		m.place.Lock()
		f.open.modified.samples.Forget(block.Onward(block.At(j.state.Backed)))
		m.place.Unlock()
		if err := j.handle.Truncate(j.state.Backed); err != nil {
			return err
		}
	}
	return j.eachBlock(buffer, func(off int64, p []byte, readErr error) error {
		if readErr != nil {
			return j.leaveOut(off, readErr)
		}
		err := j.put(off, p)
		if pace != nil {
			pace(len(p) / block.Size)
		}
		return err
	})
}

func (j *job) eachBlock(buffer []byte, visit reader.Visit) error {
	for _, e := range j.extents {
		if err := j.file.open.reader.EachCached(e.Range(), buffer, visit); err != nil {
			return err
		}
	}
	return nil
}

// isHole reports whether leaving out the block at off would leave zeros in it.
func (j *job) isHole(off int64) bool {
	return min(block.Offset(block.At(off)+1), j.state.Size) > j.state.Backed
}

// leaveOut keeps a block dirty that cannot be read.
func (j *job) leaveOut(off int64, readErr error) error {
	f, m, b := j.file, j.file.m, block.At(off)
	m.place.Lock()
	defer m.place.Unlock()
	if j.isHole(off) && m.log.Err() != nil {
		return readErr
	}
	j.lost = true
	for e := range f.blocks.Dirty().Within(block.Only(b)) {
		m.place.MarkFlushing(e, false)
	}
	f.loosen(block.Only(b)) // an earlier round may have written it
	return nil
}

// put writes whole blocks, up to the file's size.
func (j *job) put(off int64, p []byte) error {
	f, m, w := j.file, j.file.m, j.file.open
	m.place.Lock()
	f.amend(w.modified.evidence.AllowPrefix(p, off))
	announced, sampled := w.commits.announced, f.needsEvidence()
	amended := w.modified.evidence != nil && announced > m.log.Durable()
	m.place.Unlock()
	if amended {
		_ = m.place.Commit(announced) // without the log, the data is better off on backing
	}
	size := max(min(int64(len(p)), j.state.Size-off), 0)
	n, err := j.handle.WriteAt(p[:size], off)
	clear(p[size:])
	first := block.At(off)
	var samples []evidence.Sample
	if sampled && err == nil {
		samples = evidence.TakeEnds(first, p, j.state.Size)
	}
	m.place.Lock()
	defer m.place.Unlock()
	w.modified.samples.Forget(block.Range{From: first, To: first + block.No(len(p)/block.Size)})
	w.modified.samples.Learn(samples)
	f.countBackingBytes(n)
	return err
}

// setSizeAndTime ends the changes to backing, unless writing failed with err.
func (j *job) setSizeAndTime(err error) error {
	f, m, w := j.file, j.file.m, j.file.open
	w.shaping.Lock()
	defer w.shaping.Unlock()
	m.place.Lock()
	grow := j.state.Size > j.state.Backed && w.modified.truncations == j.truncations
	j.state.Mtime, j.directs = f.state.Mtime, w.direct.beginSync()
	timed := len(j.extents) > 0 || j.state.Is(format.Cut) || grow || f.state.Is(format.Timed)
	m.place.Unlock()
	if err == nil && grow {
		var attr hdd.Attr
		if attr, err = j.handle.Stat(); err == nil && attr.Size < j.state.Size {
			err = j.handle.Truncate(j.state.Size)
		}
	}
	if err == nil && timed {
		err = setMtime(j.handle, j.state.Mtime)
	}
	f.endModifying(j.handle, nil)
	return err
}

// settle takes in the result of the sync.
func (j *job) settle(err error) {
	f, m, w := j.file, j.file.m, j.file.open
	if j.err = err; err == nil && w.traits.unstable {
		// Such a file system has only now fixed the times for good.
		w.shaping.Lock()
		m.place.Lock()
		w.modified.running++
		m.place.Unlock()
		f.endModifying(j.handle, nil)
		w.shaping.Unlock()
	}
	if err == nil && j.timesOwed {
		// The evidence is about to start afresh, and writes that bypassed the log have left no samples.
		w.shaping.Lock()
		f.sampleBacking(j.handle, evidence.OfEnds, func() bool { return f.needsEvidence() && w.modified.running == 0 })
		w.shaping.Unlock()
	}
	m.place.LockForChange()
	defer m.place.Unlock()
	w.version++
	switch {
	case err != nil:
		f.syncFailed(err)
	case w.syncs.count != j.failedSyncs:
		j.err = w.syncs.last
	case !w.stale:
		j.markClean()
	}
}

// markClean follows a sync that has succeeded. It needs the lock.
func (j *job) markClean() {
	f, w, s := j.file, j.file.open, &j.file.state
	// Unless all that we did to backing is durable now, the evidence must go on allowing for it.
	w.syncs.forgotten = w.syncs.forgotten && !j.all
	allSynced := w.modified.running == 0 && !w.modified.blind && w.direct.made == j.directs && !j.lost && !w.syncs.forgotten
	for _, e := range j.extents {
		if f.m.place.CleanFlushed(&f.blocks, e.Range()); !allSynced {
			f.loosen(e.Range())
		}
	}
	w.direct.synced, w.direct.syncing = max(w.direct.synced, j.directs), nil
	s.Flags &^= j.state.Flags & format.Cut
	if w.modified.truncations == j.truncations {
		s.Backed = max(s.Backed, j.state.Size)
	}
	if j.timesOwed {
		// A crash may still bring back an older fingerprint, so the Writing flag stays too.
		if s.Flags |= format.Timed; allSynced && w.modified.evidence != nil {
			f.restartEvidence()
		}
	} else if allSynced {
		s.Flags, w.modified.evidence = s.Flags&^format.Writing, nil
		if s.Mtime == j.state.Mtime && !f.holdsData() {
			s.Flags &^= format.Timed
			s.Mtime, w.direct.timeSet = s.Base.Mtime, false
		}
	}
	f.record(event.WriteBack, 0, 0)
	f.changed()
	f.m.place.Fit()
}

// end releases the job, and schedules the file's next round.
func (j *job) end() error {
	f, m := j.file, j.file.m
	if j.handle != nil {
		if j.err == nil && len(j.extents) > 0 {
			j.handle.DropPages(0, j.state.Size)
		}
		j.backing.Release()
	}
	if j.err == nil && j.lost {
		j.err = reader.ErrDirtyLost
	}
	m.place.Lock()
	p, firstFailure := &f.open.progress, false
	switch {
	case errors.Is(j.err, ErrRemoved):
		// The caller is about to make it an orphan.
		j.err = nil
		m.backlog.postpone(f, flashlog.CommitDelay)
	case j.err != nil && !errors.Is(j.err, ErrStale) && p.stage != clean:
		firstFailure = p.err == nil
		m.totals.BackingErrors++
		m.backlog.fail(f, j.err, maxRetryDelay)
	case j.handle != nil:
		m.backlog.succeed(f, j.complete && !j.timesOwed, j.taken)
	default:
		m.backlog.end(f)
	}
	m.place.Unlock()
	if firstFailure {
		m.cfg.Logger.Warn("write-back failed; the data is kept and will be retried", "file", j.backing.Name(), "error", j.err)
	}
	return j.err
}
