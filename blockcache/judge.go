package blockcache

import (
	"bytes"
	"slices"

	"github.com/hybridfs/hybridfs/hdd"
)

// This file decides, after a crash, whether someone else has changed a file to which backing is owed something.

// maxJudgedBlocks bounds what a mount reads of one backing file.
const maxJudgedBlocks = roundBlocks

// maxJudgedRuns bounds the seeks that it spends on the clean blocks.
const maxJudgedRuns = 128

// ReadFunc is hdd.Content's ReadAt.
type ReadFunc func(p []byte, off int64) (int, error)

// ChangedByOthers reports whether a recovered file, which backing shows as attr, is
// in a state that our own work does not explain. It reads backing only if attr leaves that open.
func (f *File) ChangedByOthers(attr hdd.Attr, read ReadFunc) (bool, error) {
	f.cache.mu.Lock()
	state, e := f.fileState, f.work.evidence
	f.cache.mu.Unlock()
	switch {
	case state.base.size == unknownSize:
		return true, nil // giveUp has found so
	case !state.is(flagWriting) && state.expects(attr):
		return false, nil
	case !state.is(flagWriting):
		// A write-back that a failed SSD could not announce shows by our own bytes, where backing had none.
		// It ends with the file, or with a sector.
		if attr.Size <= state.backed || state.backed > 0 && attr.Size <= state.base.size ||
			attr.Size != state.size && attr.Size%sectorSize != 0 {
			return true, nil
		}
		e = &evidence{size: state.backed, floor: state.backed, limit: state.size}
		if state.backed > 0 && attr.Size != state.size {
			// Anybody can add zeros.
			last := make([]byte, min(attr.Size-state.backed, blockSize))
			if _, err := read(last, attr.Size-int64(len(last))); err != nil || isZero(last) {
				return true, err
			}
		}
	case e == nil:
		return f.Foreign(attr), nil
	case e.allowsSize(attr.Size) && (attr.Mtime == state.mtime || attr.Mtime == state.base.mtime):
		return false, nil
	}
	if !e.allowsSize(attr.Size) {
		return true, nil
	}
	explained, err := f.explains(e, attr.Size, read)
	return !explained, err
}

// expects reports whether attr is what backing had before a write-back, or has after a whole one.
func (s *fileState) expects(attr hdd.Attr) bool {
	now := fingerprintOf(attr)
	return s.sameContent(s.base, now) || s.base.stillEmpty(now) || s.sameContent(now, fingerprint{size: s.size, mtime: s.mtime})
}

func (e *evidence) allowsSize(size int64) bool { return e.floor <= size && size <= e.limit }

// explains compares backing, which has that size, with the evidence and the dirty blocks.
func (f *File) explains(e *evidence, size int64, read ReadFunc) (bool, error) {
	// From fresh on, nothing is left of what the file held before. A cut comes before any other change of size.
	fresh := e.size
	if size != e.size {
		fresh = e.floor
	}
	found, logged := getBuffer(), getBuffer()
	defer putBuffer(found)
	defer putBuffer(logged)
	for _, r := range f.rangesToJudge(e, fresh, size) {
		off, p := offsetOf(r.block), pagesOf(found, 0, int(r.count))
		n, err := read(p[:min(int64(len(p)), size-off)], off)
		if err != nil {
			return false, err
		}
		clear(p[n:])
		if r.block == 0 && !e.allowsOpening(opening(p)) {
			return false, nil
		}
		ours, clean := make([][]byte, r.count), make([]bool, r.count)
		_ = f.eachCached(r.block, r.end(), logged, func(at int64, cached []byte, readErr error) error {
			for i := range len(cached) / blockSize {
				b := int(blockOf(at)-r.block) + i
				f.cache.mu.Lock()
				clean[b] = !f.dirtyIn(r.block+blockNo(b), r.block+blockNo(b)+1)
				f.cache.mu.Unlock()
				if ours[b] = bytes.Clone(pageOf(cached, i)); readErr != nil {
					ours[b] = pageOf(p, b) // it may have been anything
				}
			}
			return nil
		})
		for i := range ours {
			b, known := r.block+blockNo(i), fresh
			if clean[i] && (e.floor == e.size || b < blockOf(e.floor)) {
				known = 0 // the cache has it as backing did, which is not so beyond a cut
			}
			if !e.allowsBlock(b, pageOf(p, i), ours[i], known) {
				return false, nil
			}
		}
	}
	return true, nil
}

// rangesToJudge returns what is worth reading below size, in chunks.
func (f *File) rangesToJudge(e *evidence, fresh, size int64) (ranges []extent) {
	end := blocksFor(size)
	blocks := []blockNo{0, blockOf(fresh), blockOf(size - 1)}
	for _, s := range e.samples {
		blocks = append(blocks, s.block)
	}
	f.cache.mu.Lock()
	for dirty := range f.work.dirty.between(blockOf(fresh), max(end, blockOf(fresh))) {
		for b := dirty.block; b < dirty.end() && len(blocks) < maxJudgedBlocks; b++ {
			blocks = append(blocks, b)
		}
	}
	var runs []extent
	for run := range f.index.between(0, end) {
		if !f.dirtyIn(run.block, run.end()) {
			runs = append(runs, run)
		}
	}
	f.cache.mu.Unlock()
	for spread := range slices.Chunk(runs, len(runs)/maxJudgedRuns+1) {
		for i := range min(spread[0].count, maxJudgedBlocks/maxJudgedRuns) {
			blocks = append(blocks, spread[0].block+blockNo(i))
		}
	}
	slices.Sort(blocks)
	for _, b := range slices.Compact(blocks) {
		switch last := len(ranges) - 1; {
		case b >= end:
		case last >= 0 && ranges[last].end() == b && ranges[last].count < chunkBlocks:
			ranges[last].count++
		default:
			ranges = append(ranges, extent{block: b, count: 1})
		}
	}
	return ranges
}

func (e *evidence) allowsOpening(found opening) bool {
	for i, b := range found {
		if b != 0 && e.openings != nil && !slices.ContainsFunc(e.openings, func(o opening) bool { return o[i] == b }) {
			return false
		}
	}
	return true
}

// allowsBlock judges one block of backing. logged is nil if the cache does not have it.
func (e *evidence) allowsBlock(b blockNo, found, logged []byte, fresh int64) bool {
	at, sampled := findSample(e.samples, b)
	for i := range sectorsPerBlock {
		off := offsetOf(b) + int64(i)*sectorSize
		sector := found[i*sectorSize:][:sectorSize]
		if e.loose.Overlaps(off, off+min(sectorSize, noEnd-off)) || sampled && sectorSum(sector) == e.samples[at].sums[i] {
			continue
		}
		// Unless a sample has shown that the sector changed, and not by a cut through it, its old bytes are unknown.
		known := fresh - off
		if cut := e.floor - off; sampled && (e.floor == e.size || cut <= 0 || cut >= sectorSize) {
			known = 0
		}
		for j := max(known, 0); j < sectorSize; j++ {
			if (logged == nil || sector[j] != logged[int64(i)*sectorSize+j]) && (sector[j] != 0 || off+j < e.floor) {
				return false
			}
		}
	}
	return true
}

// Foreign is ChangedByOthers by the clock alone: a change within seconds of the last commit
// counts as ours. That is all that a log without evidence allows.
func (f *File) Foreign(attr hdd.Attr) bool {
	c := f.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	if !f.is(flagWriting) {
		return !f.expects(attr)
	}
	backdated := attr.Mtime.Sec < f.base.ctime.Sec-1 && later(attr.Ctime, c.lastAlive)
	return attr.Mtime != f.mtime && attr.Mtime != f.base.mtime && (backdated || c.WrittenSinceCrash(attr))
}

// WrittenSinceCrash reports whether a backing file's times are well past the last mount's last commit.
func (c *Cache) WrittenSinceCrash(attr hdd.Attr) bool {
	return later(attr.Mtime, c.lastAlive) && later(attr.Ctime, c.lastAlive)
}

// Lease commits, so that Foreign takes a change that follows at once for ours.
//
// Deprecated: ChangedByOthers needs no such thing.
func (c *Cache) Lease() error {
	c.mu.Lock()
	c.judged = true
	open := c.open
	c.mu.Unlock()
	return c.commitThrough(open)
}

// AtRest returns backing's size and mtime, if they are durable and no round can be changing them.
func (f *File) AtRest() (attr hdd.Attr, ok bool) {
	if !f.work.flushing.TryLock() {
		return attr, false
	}
	defer f.work.flushing.Unlock()
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	return hdd.Attr{Size: f.base.size, Mtime: f.base.mtime}, !f.is(flagWriting) && (f.orphaned || !f.needsRound())
}
