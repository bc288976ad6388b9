package blockcache

import (
	"cmp"
	"math"
	"math/bits"
	"slices"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/base/span"
)

// This file keeps the evidence by which recovery tells our own unfinished work
// on a backing file from someone else's edit. judge.go weighs it.

const (
	sectorSize      = 512
	sectorsPerBlock = blockSize / sectorSize

	// A file is sampled in its first headBlocks, in its last block, and in up to maxOverwritten that a round will cover.
	headBlocks     = 4
	maxOverwritten = 8
	maxSamples     = headBlocks + 1 + maxOverwritten
	maxOpenings    = 32
	maxLoose       = 8

	noEnd = math.MaxInt64
)

// evidence describes every state in which our changes since the last sync can
// leave a backing file. It is logged with the file, and each change waits until
// a version that allows for it is durable. So it holds however late the change
// lands, and whichever of its sectors a power cut keeps.
//
// A sector is as it was, or holds what the log has for it, or zeros where the
// file was cut or grown. Whatever else we write there makes the range loose.
type evidence struct {
	// size is backing's before the changes. They leave it between floor and limit.
	size, floor, limit int64
	// samples are of the content before the changes, in order.
	samples []sample
	// loose is the bytes that may hold anything.
	loose span.Set
	// openings lists what the file's first bytes were and what we wrote there, loose or not. Nil says nothing.
	openings []opening

	// begun is set once a change to the content may have been made. It is not logged.
	begun bool
}

// opening is a file's first bytes, padded with zeros.
type opening [8]byte

// sample has a checksum for each sector of a block, since a power cut can tear a block.
type sample struct {
	block blockNo
	sums  [sectorsPerBlock]uint16
}

func sectorSum(sector []byte) uint16 { return uint16(checksum(sector)) }

func sampleOf(b blockNo, data []byte) sample {
	s := sample{block: b}
	for i := range s.sums {
		s.sums[i] = sectorSum(data[i*sectorSize:][:sectorSize])
	}
	return s
}

// likeness is what backing is known to hold now. It spares the next evidence a read of the disk.
type likeness struct {
	samples []sample
	// opening is valid if there is a sample of block 0.
	opening opening
}

func findSample(samples []sample, b blockNo) (int, bool) {
	return slices.BinarySearchFunc(samples, b, func(s sample, b blockNo) int { return cmp.Compare(s.block, b) })
}

func (l *likeness) has(b blockNo) bool {
	_, found := findSample(l.samples, b)
	return found
}

// learn takes in a block, which is padded with zeros.
func (l *likeness) learn(b blockNo, data []byte) {
	l.forget(b, b+1)
	if len(l.samples) == maxSamples {
		l.samples = slices.Delete(l.samples, headBlocks, headBlocks+1)
	}
	i, _ := findSample(l.samples, b)
	if l.samples = slices.Insert(l.samples, i, sampleOf(b, data)); b == 0 {
		l.opening = opening(data)
	}
}

func (l *likeness) forget(from, to blockNo) {
	l.samples = slices.DeleteFunc(l.samples, func(s sample) bool { return from <= s.block && s.block < to })
}

// The functions below need Cache.mu.

// needsEvidence is false where the log can never hold data that recovery would write to the file.
func (f *File) needsEvidence() bool {
	c := f.cache
	return c.hasBytes && c.failure == nil && !f.orphaned && (c.cfg.WritePolicy.Absorbs() || f.work.absorbed)
}

// restartEvidence takes backing as it is now, which must be durable, for the state before the changes.
func (f *File) restartEvidence() {
	w, size := f.work, f.base.size
	e := &evidence{size: size, floor: size, limit: size}
	if w.distrusted {
		w.likeness = likeness{}
	}
	if e.samples = slices.Clone(w.likeness.samples); size == 0 {
		e.openings = []opening{{}}
	} else if w.likeness.has(0) {
		e.openings = []opening{w.likeness.opening}
	}
	if f.is(flagCut) {
		e.floor = min(e.floor, f.backed)
	}
	w.evidence = e
	f.amended()
}

// amended follows every change to the evidence that a change to backing must wait for.
func (f *File) amended() {
	f.changed()
	if w := f.work; f.queued && w.absorbed {
		w.announced = f.cache.open
	}
	if f.queued {
		f.cache.queuedBytes += f.work.evidence.bytes()
	}
}

// loosen allows the bytes of [from, to) to hold anything.
func (f *File) loosen(from, to int64) {
	if e := f.work.evidence; e != nil && !e.loose.Covers(from, to) {
		e.loose = e.loose.Add(from, to).Coarsen(maxLoose)
		f.amended()
	}
}

// allowSize allows backing to have that size.
func (f *File) allowSize(size int64) {
	if e := f.work.evidence; e != nil && (size < e.floor || size > e.limit) {
		e.floor, e.limit = min(e.floor, size), max(e.limit, size)
		f.amended()
	}
}

// allowOpening allows for a write of p at off.
func (f *File) allowOpening(p []byte, off int64) {
	e := f.work.evidence
	var o opening
	if e == nil || e.openings == nil || off >= int64(len(o)) {
		return
	}
	if copy(o[off:], p); slices.Contains(e.openings, o) {
		return
	}
	if e.openings = append(e.openings, o); len(e.openings) > maxOpenings {
		e.openings = nil
	}
	f.amended()
}

// allowDirect allows for a change to the content that the log knows nothing of.
// It allows for much more, so that a run of them waits for few commits.
func (f *File) allowDirect(d directChange) {
	w := f.work
	w.likeness.forget(blockOf(d.From), blocksFor(d.To))
	if w.evidence == nil {
		return
	}
	w.evidence.begun = true
	if d.From < d.To {
		f.loosen(powerBelow(d.From), powerAbove(d.To))
	}
	if f.allowSize(d.size); d.size > w.evidence.size {
		f.allowSize(powerAbove(d.size))
	}
	f.allowOpening(d.data, d.From)
}

// powerBelow and powerAbove round to a power of two.
func powerBelow(n int64) int64 { return int64(uint64(1) << bits.Len64(uint64(n)) >> 1) }
func powerAbove(n int64) int64 { return int64(min(uint64(1)<<bits.Len64(uint64(n-1)), noEnd)) }

// The functions below take Cache.mu.

// sampleBacking completes the likeness ahead of new evidence. What cannot be read goes unsampled.
// The caller holds shaping, and no change to backing is under way.
func (f *File) sampleBacking(h hdd.Handle, depth sampling) {
	c, w := f.cache, f.work
	c.mu.Lock()
	wanted := f.blocksToSample(depth)
	c.mu.Unlock()
	if len(wanted) == 0 {
		return
	}
	buffer := getBuffer()
	defer putBuffer(buffer)
	for len(wanted) > 0 {
		first, count := wanted[0], 1
		for count < len(wanted) && wanted[count] == first+blockNo(count) {
			count++
		}
		wanted = wanted[count:]
		p := pagesOf(buffer, 0, count)
		if !f.readClean(first, p) {
			n, err := h.ReadAt(p[:min(int64(len(p)), noEnd-offsetOf(first))], offsetOf(first))
			if err != nil {
				continue
			}
			clear(p[n:])
		}
		c.mu.Lock()
		for i := range count {
			w.likeness.learn(first+blockNo(i), pageOf(p, i))
		}
		c.mu.Unlock()
	}
}

// sampling says how many seeks the evidence for a change is worth.
type sampling uint8

const (
	// ofOpening is for a change to the times.
	ofOpening sampling = iota
	// ofEnds is for a change to a local disk that a program waits for.
	ofEnds
	// ofOverwritten also reads what the dirty blocks will cover.
	ofOverwritten
)

// blocksToSample needs Cache.mu.
func (f *File) blocksToSample(depth sampling) []blockNo {
	w, end := f.work, blocksFor(f.base.size)
	if end == 0 || w.distrusted || !f.needsEvidence() || w.evidence != nil && w.evidence.begun {
		return nil
	}
	wanted := []blockNo{0}
	if depth >= ofEnds {
		for b := range min(end, headBlocks) {
			wanted = append(wanted, b)
		}
		wanted = append(wanted, end-1)
	}
	if most := len(wanted) + maxOverwritten; depth == ofOverwritten {
		for e := range w.dirty.between(headBlocks, max(end, headBlocks)) {
			for b := e.block; b < e.end() && len(wanted) < most; b++ {
				wanted = append(wanted, b)
			}
			if len(wanted) == most {
				break
			}
		}
	}
	slices.Sort(wanted)
	return slices.DeleteFunc(slices.Compact(wanted), w.likeness.has)
}

// readClean fills p, which is whole blocks, if the cache has them all as backing does.
func (f *File) readClean(first blockNo, p []byte) bool {
	c, end := f.cache, first+blockNo(len(p)/blockSize)
	var pieces []piece
	c.mu.Lock()
	cached := 0
	if !f.dirtyIn(first, end) && !f.is(flagCut) {
		for e := range f.index.between(first, end) {
			pieces, cached = c.planCached(pieces, e, pagesOf(p, int(e.block-first), int(e.count))), cached+int(e.count)
		}
	}
	c.mu.Unlock()
	return cached == int(end-first) && !slices.ContainsFunc(pieces, func(pc piece) bool {
		return f.readFlash(pc, pagesOf(p, int(pc.block-first), pc.count)) != nil
	})
}

// The evidence follows the fields of a file's record:
//
//	| size n | floor n | limit n | count n | (block n, 8 checksums of 2 bytes) ... |
//	| count n | (from n, to n) ... | count n | 8 bytes ... |

// bytes estimates the encoded size.
func (e *evidence) bytes() int {
	return 12 + len(e.samples)*(2+2*sectorsPerBlock) + len(e.loose)*12 + len(e.openings)*len(opening{})
}

func (e *evidence) encode(p []byte) []byte {
	p = appendNumbers(p, uint64(e.size), uint64(e.floor), uint64(e.limit), uint64(len(e.samples)))
	for _, s := range e.samples {
		p = appendNumbers(p, uint64(s.block))
		for _, sum := range s.sums {
			p = le.AppendUint16(p, sum)
		}
	}
	p = appendNumbers(p, uint64(len(e.loose)))
	for _, s := range e.loose {
		p = appendNumbers(p, uint64(s.From), uint64(s.To))
	}
	p = appendNumbers(p, uint64(len(e.openings)))
	for _, o := range e.openings {
		p = append(p, o[:]...)
	}
	return p
}

func (d *decoder) evidence() *evidence {
	e := &evidence{size: d.size(), floor: d.size(), limit: d.size(), begun: true}
	for range d.count(maxSamples) {
		s := sample{block: blockNo(d.upTo(noEnd / blockSize))}
		for i, sums := 0, d.bytes(2*sectorsPerBlock); i < len(sums)/2; i++ {
			s.sums[i] = le.Uint16(sums[2*i:])
		}
		e.samples = append(e.samples, s)
	}
	for range d.count(maxLoose) {
		e.loose = e.loose.Add(d.size(), d.size())
	}
	for range d.count(maxOpenings) {
		var o opening
		copy(o[:], d.bytes(len(o)))
		e.openings = append(e.openings, o)
	}
	return e
}
