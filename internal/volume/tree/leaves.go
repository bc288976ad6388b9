package tree

import (
	"slices"
	"sort"
	"sync"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

// Images is where the leaves are kept. See blockcache.Images.
type Images interface {
	Numbers() []policy.BlockNo
	Read(no policy.BlockNo, page []byte) bool
	Write(no policy.BlockNo, page []byte) bool
	Drop(no policy.BlockNo)
}

const (
	// maxResidentBytes bounds the clean leaves in RAM. A leaf there takes its page, and recordRAM for each record.
	maxResidentBytes = 32 << 20
	recordRAM        = 48
	// packedBytes leaves a leaf room for a little growth.
	packedBytes = pageBytes - 128
)

// slot is a leaf's place in the order.
type slot struct {
	start position
	// leaf is nil unless it is in RAM. ram and entries are what it counts for there.
	leaf         *leaf
	ram, entries int32
	// edits tells a read whether its page is still the newest.
	edits uint32
	// stored is set if flash may have an image at start, and dirty if that is not the leaf.
	stored, dirty, writing, removed bool
	// used spares the leaf once from eviction, and recent from leaving RAM.
	used, recent bool
	// pinned is set once eviction has found it so.
	pinned bool
}

// leaves finds leaves by position, and keeps the recent ones in RAM. Its methods need mu, and may let go of it to read.
type leaves struct {
	images Images

	mu    sync.Mutex
	slots []*slot
	// resident holds the slots that have a leaf, longest there first, and some that were removed.
	resident []*slot
	ram      int
	dirty    int
	entries  int64
	// dropped holds the images that Flush is to drop.
	dropped []position
}

var pages = sync.Pool{New: func() any { return (*[pageBytes]byte)(flashdev.Buffer(1)) }}

// before is the index of the last slot that starts at or before a position, or -1.
func (ls *leaves) before(at position) int {
	return sort.Search(len(ls.slots), func(i int) bool { return ls.slots[i].start > at }) - 1
}

// limit is how far the leaf at an index may reach.
func (ls *leaves) limit(i int) position {
	if i+1 < len(ls.slots) {
		return ls.slots[i+1].start
	}
	return end
}

// fetch is before, with that slot's leaf in RAM.
func (ls *leaves) fetch(at position) int {
	for {
		i := ls.before(at)
		if i < 0 || ls.slots[i].leaf != nil {
			return i
		}
		ls.load(ls.slots[i])
	}
}

// load takes a leaf that cannot be read for one that was evicted.
func (ls *leaves) load(s *slot) {
	edits, page := s.edits, pages.Get().(*[pageBytes]byte)
	defer pages.Put(page)
	var l *leaf
	ls.mu.Unlock()
	if ls.images.Read(policy.BlockNo(s.start), page[:]) {
		l = decodeLeaf(s.start, page[:])
	}
	ls.mu.Lock()
	if s.removed || s.leaf != nil || s.edits != edits {
		return
	}
	i := ls.before(s.start)
	if l == nil || l.end > ls.limit(i) {
		ls.entries -= ls.entries / int64(len(ls.slots))
		ls.retire(s)
		ls.slots = slices.Delete(ls.slots, i, i+1)
		return
	}
	ls.trim()
	s.leaf, s.entries = l, int32(l.countEntries())
	ls.resident = append(ls.resident, s)
	ls.weigh(s)
}

func (ls *leaves) weigh(s *slot) {
	ls.ram -= int(s.ram)
	if s.ram = 0; s.leaf != nil {
		s.ram = int32(pageBytes + recordRAM*cap(s.leaf.records))
	}
	ls.ram += int(s.ram)
}

// trim lets go of clean leaves until RAM is within its bound.
func (ls *leaves) trim() {
	for tries := 2 * len(ls.resident); tries > 0 && len(ls.resident) > 0 && (ls.ram > maxResidentBytes || ls.resident[0].removed); tries-- {
		s := ls.resident[0]
		ls.resident[0], ls.resident = nil, ls.resident[1:]
		if !s.removed && (s.dirty || s.writing || s.recent) {
			s.recent, ls.resident = false, append(ls.resident, s)
			continue
		}
		s.leaf = nil
		ls.weigh(s)
	}
}

// retire ends a slot, which the caller takes out of the order.
func (ls *leaves) retire(s *slot) {
	if s.leaf != nil {
		ls.entries -= int64(s.entries)
	}
	if s.stored {
		ls.dropped = append(ls.dropped, s.start)
	}
	if s.dirty {
		ls.dirty--
	}
	s.leaf, s.removed, s.dirty = nil, true, false
	ls.weigh(s)
}

// newSlot returns a slot for a leaf that is not on flash. The caller puts it in the order.
func (ls *leaves) newSlot(l *leaf) *slot {
	s := &slot{start: l.start, leaf: l}
	ls.resident = append(ls.resident, s)
	ls.changed(s)
	return s
}

// changed follows every change to a slot's leaf.
func (ls *leaves) changed(s *slot) {
	count := int32(s.leaf.countEntries())
	ls.entries += int64(count - s.entries)
	s.entries, s.pinned, s.used = count, false, true
	s.edits++
	ls.soil(s)
	ls.weigh(s)
}

func (ls *leaves) soil(s *slot) {
	if !s.dirty {
		s.dirty = true
		ls.dirty++
	}
}

// touch spares the leaf at a position from the next eviction, without reading it.
func (ls *leaves) touch(at position) {
	if i := ls.before(at); i >= 0 {
		ls.slots[i].used = true
	}
}

// find returns the leaf that covers a position, or nil, and the first position that another may cover.
func (ls *leaves) find(at position) (l *leaf, next position) {
	i := ls.fetch(at)
	if i < 0 || at >= ls.slots[i].leaf.end {
		return nil, ls.limit(i)
	}
	s := ls.slots[i]
	s.used, s.recent = true, true
	return s.leaf, s.leaf.end
}

// edit runs change on the leaf that covers a position. If there is none, the one before it grows to do so.
// It returns where that leaf ended.
func (ls *leaves) edit(at position, change func(l *leaf) (changed bool)) (next position) {
	i := ls.fetch(at)
	if i < 0 {
		l := &leaf{end: ls.limit(i)}
		if !change(l) {
			return l.end
		}
		i, ls.slots = 0, slices.Insert(ls.slots, 0, ls.newSlot(l))
	} else {
		s := ls.slots[i]
		s.leaf.end, s.used, s.recent = ls.limit(i), true, true
		if !change(s.leaf) {
			return s.leaf.end
		}
	}
	s := ls.slots[i]
	next = s.leaf.end
	if size := s.leaf.bytes(); size > pageBytes {
		count := (size + packedBytes - 1) / packedBytes
		parts := s.leaf.cut(min(size/count+packedBytes/16, packedBytes))
		s.leaf = parts[0]
		ls.slots = slices.Insert(ls.slots, i+1, ls.newSlots(parts[1:])...)
	}
	ls.changed(s)
	return next
}

func (ls *leaves) newSlots(parts []*leaf) []*slot {
	slots := make([]*slot, len(parts))
	for i, l := range parts {
		slots[i] = ls.newSlot(l)
	}
	return slots
}

// editAll runs change on each leaf between two positions, with the part of them that it covers.
func (ls *leaves) editAll(from, to position, change func(l *leaf, from, to position) (changed bool)) {
	for from < to {
		from = ls.edit(from, func(l *leaf) bool { return change(l, from, min(to, l.end)) })
	}
}
