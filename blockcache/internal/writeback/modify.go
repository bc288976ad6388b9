package writeback

import (
	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/evidence"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/hdd"
)

// This file brackets every change that we make to a backing file, and keeps the evidence for it.

// modified is what we have done to a backing file since it was last synced.
type modified struct {
	// evidence is nil without the Writing flag.
	evidence *evidence.Evidence
	samples  evidence.Samples
	// running counts the changes under way. While there are any, or if blind, the base may lag behind our own work.
	running int
	blind   bool
	// truncations counts the times that backing's size was set other than by a round.
	truncations uint64
	// outdated is set once no crash can leave backing with the fingerprint that a failed log holds.
	outdated bool
}

// modify runs change between beginModifying and endModifying, which gets update.
// reach is nil for a change to the times alone.
func (f *File) modify(flags Flags, reach *evidence.Direct, change func(h hdd.Handle) error, update func()) error {
	m, w := f.m, f.open
	access, depth := hdd.ForRead, evidence.OfPrefix
	if reach != nil {
		access, depth = hdd.ForWrite, evidence.OfEnds
	}
	h, err := f.beginModifying(access, depth)
	if err != nil {
		return err
	}
	backing := f.backing()
	defer backing.Release()
	m.place.Lock()
	if err = f.refuses(flags); err == nil && reach != nil {
		w.modified.samples.Forget(block.Covering(reach.From, reach.To))
		f.amend(w.modified.evidence.AllowDirect(*reach))
	}
	announced := f.announcement()
	m.place.Unlock()
	if err == nil && m.place.Commit(announced) != nil {
		if err = m.failover.leaveLog(); err == nil {
			err = m.failover.revoke(f)
		}
		if err == nil {
			m.failover.outdate([]job{{file: f, backing: backing, handle: h, readOnly: access == hdd.ForRead}})
		}
	}
	w.shaping.Lock()
	defer w.shaping.Unlock()
	if err == nil {
		err = change(h)
	}
	f.endModifying(h, update)
	return err
}

// beginModifying opens backing, checks it, and sets the Writing flag. The change may start once
// the evidence allows for it and the announcement is durable. It ends with endModifying and Release.
func (f *File) beginModifying(access hdd.Access, depth evidence.Depth) (hdd.Handle, error) {
	w := f.open
	w.shaping.Lock()
	defer w.shaping.Unlock()
	h, err := f.acquireChecked(access)
	if err != nil {
		return nil, err
	}
	f.sampleBacking(h, depth, f.needsFreshEvidence)
	f.m.place.LockForChange()
	defer f.m.place.Unlock()
	w.modified.running++
	if !f.state.Is(format.Writing) {
		f.state.Flags |= format.Writing
		f.changed()
	}
	if f.needsFreshEvidence() {
		f.restartEvidence()
	}
	if e := w.modified.evidence; e != nil && access == hdd.ForWrite {
		e.Begun = true
	}
	return h, nil
}

// endModifying takes backing's new fingerprint for our own, and runs update, unless it is nil, under the lock. The caller holds shaping.
func (f *File) endModifying(h hdd.Handle, update func()) {
	done := &f.open.modified
	attr, err := h.Stat()
	f.m.place.LockForChange()
	defer f.m.place.Unlock()
	if done.blind = err != nil; !done.blind {
		f.state.Base = format.FingerprintOf(attr)
	}
	if done.running--; update != nil {
		update()
	}
	f.changed()
}

// sampleBacking completes the samples ahead of new evidence. What cannot be read goes unsampled.
// The caller holds shaping. due runs under the lock, and must be false while a change to backing is under way.
func (f *File) sampleBacking(h hdd.Handle, depth evidence.Depth, due func() bool) {
	place, w := f.m.place, f.open
	var wanted []block.No
	place.Lock()
	if due() && !w.direct.distrusted {
		wanted = w.modified.samples.Wanted(depth, f.state.Base.Size, f.blocks.Dirty().Within)
	}
	place.Unlock()
	if len(wanted) == 0 {
		return
	}
	buffer := block.GetChunk()
	defer block.PutChunk(buffer)
	var taken []evidence.Sample
	for len(wanted) > 0 {
		first, count := wanted[0], 1
		for count < len(wanted) && wanted[count] == first+block.No(count) {
			count++
		}
		wanted = wanted[count:]
		p, off := block.Pages(buffer, 0, count), block.Offset(first)
		if !f.readAsBacking(first, p) {
			n, err := h.ReadAt(p[:min(int64(len(p)), evidence.NoEnd-off)], off)
			if err != nil {
				continue
			}
			clear(p[n:])
		}
		taken = taken[:0]
		for i := range count {
			taken = append(taken, evidence.Take(first+block.No(i), block.Page(p, i)))
		}
		place.Lock()
		w.modified.samples.Learn(taken)
		place.Unlock()
	}
}

// readAsBacking fills p, which is whole blocks, if the cache has them all as backing does. The caller holds shaping.
func (f *File) readAsBacking(first block.No, p []byte) bool {
	if !f.open.reader.ReadClean(first, p) {
		return false
	}
	// Backing has more than a block that was cached after a cut. The flag stays until a round has had shaping.
	f.m.place.Lock()
	defer f.m.place.Unlock()
	return !f.state.Is(format.Cut)
}

// The methods below need the lock.

// announcement is the commit that a change to backing must wait for.
func (f *File) announcement() format.CommitNo {
	m, failed := f.m, f.m.log.Err() != nil
	switch {
	case f.orphaned:
		// The disk may yet undo the unlink, and recovery must not then find the old fingerprint.
		return f.open.commits.announced
	case !f.entry.Logged() && !m.cfg.Mode.Absorbs && !failed:
		// No crash can find the file in the log without the flag.
		return 0
	case failed, !f.loggedWriting:
		return m.log.Open()
	}
	return f.open.commits.announced
}

// needsEvidence is false where the log can never hold data that recovery would write to the file.
func (f *File) needsEvidence() bool {
	m := f.m
	return m.cfg.Evidence && m.log.Err() == nil && !f.orphaned && (m.cfg.Mode.Absorbs || f.open.writes.absorbed)
}

func (f *File) needsFreshEvidence() bool {
	e := f.open.modified.evidence
	return f.needsEvidence() && (e == nil || !e.Begun)
}

// restartEvidence takes backing as it is now, which must be durable, for the state before the changes.
func (f *File) restartEvidence() {
	done, floor := &f.open.modified, f.state.Base.Size
	if f.open.direct.distrusted {
		done.samples = evidence.Samples{}
	}
	if f.state.Is(format.Cut) {
		floor = f.state.Backed
	}
	done.evidence = evidence.New(f.state.Base.Size, floor, &done.samples)
	f.amend(true)
}

// amend follows every Allow of the evidence. If that has amended it, the next change to backing must wait for the log.
func (f *File) amend(amended bool) {
	if !amended {
		return
	}
	if f.changed(); f.entry.Queued() {
		f.m.log.Grow(f.open.modified.evidence.Bytes())
		if f.open.writes.absorbed {
			f.open.commits.announced = f.m.log.Open()
		}
	}
}

// loosen allows blocks to hold anything in backing.
func (f *File) loosen(r block.Range) {
	f.amend(f.open.modified.evidence.AllowAnything(block.Offset(r.From), block.Offset(r.To)))
}
