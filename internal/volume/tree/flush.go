package tree

import (
	"slices"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

// maxDirtyLeaves bounds the RAM that only Flush can free.
const maxDirtyLeaves = 2048

// Dirty reports whether Flush has work, and Crowded that it should not wait.
func (t *Tree) Dirty() (dirty, crowded bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.dirty+len(t.dropped) > 0, t.dirty >= maxDirtyLeaves
}

// Unwritten reports that flash has nothing of a directory's entries, and gets nothing before the next Flush.
func (t *Tree) Unwritten(dir ID) bool { return uint64(dir>>1) >= t.writtenDirs.Load() }

// MayHaveAnotherID reports that flash may still lead to a directory by an ID that it had before this one.
func (t *Tree) MayHaveAnotherID(dir ID) bool { return uint64(dir>>1) >= t.flushedDirs.Load() }

// Flush evicts all but room leaves, and hands those that changed to the images, which then hold no fact
// that was replaced before the call. It gives logTotals what must be logged ahead of those that it writes.
func (t *Tree) Flush(room int, logTotals func(Totals)) {
	t.flushing.Lock()
	defer t.flushing.Unlock()
	t.mu.Lock()
	t.pack()
	t.evict(room)
	var due []*slot
	buffer := flashdev.Buffer(max(t.dirty, 1))
	for _, s := range t.slots {
		if s.dirty {
			s.leaf.encode(buffer[len(due)*pageBytes:][:pageBytes])
			s.dirty, s.writing, s.stored, due = false, true, true, append(due, s)
		}
	}
	dropped, totals := t.dropped, t.totals()
	t.dirty, t.dropped = 0, nil
	t.writtenDirs.Store(totals.Dirs)
	t.mu.Unlock()

	for _, start := range dropped {
		t.images.Drop(policy.BlockNo(start))
	}
	logTotals(totals)
	var refused []*slot
	for i, s := range due {
		if !t.images.Write(policy.BlockNo(s.start), buffer[i*pageBytes:][:pageBytes]) {
			refused = append(refused, s)
		}
	}
	t.flushedDirs.Store(totals.Dirs)

	t.mu.Lock()
	defer t.mu.Unlock()
	for _, s := range due {
		s.writing = false
	}
	for _, s := range refused {
		t.soil(s)
	}
	t.trim()
}

// pack drops the dirty leaves that are empty, and fills up each run of others, which must all be written anyway.
func (t *Tree) pack() {
	packed := make([]*slot, 0, len(t.slots))
	for rest := t.slots; len(rest) > 0; {
		count := 1
		for rest[0].dirty && count < len(rest) && rest[count].dirty {
			count++
		}
		if rest[0].dirty {
			packed = append(packed, t.packRun(rest[:count])...)
		} else {
			packed = append(packed, rest[0])
		}
		rest = rest[count:]
	}
	t.slots = packed
}

func (t *Tree) packRun(run []*slot) []*slot {
	all := &leaf{start: run[0].start, end: run[len(run)-1].leaf.end}
	for _, s := range run {
		all.records, all.spans = append(all.records, s.leaf.records...), appendSpans(all.spans, s.leaf.spans...)
	}
	var parts []*leaf
	if !all.isEmpty() {
		if parts = all.cut(packedBytes); len(parts) >= len(run) {
			return run
		}
	}
	for _, s := range run {
		t.retire(s)
	}
	return t.newSlots(parts)
}

// evict goes round the leaves from the newest directories to the oldest, which are the highest in the tree.
// It passes over those that were used since it last came by, and as long as it can, those that are pinned.
func (t *Tree) evict(room int) {
	if room <= 0 {
		t.clear()
	}
	for passed := 0; len(t.slots) > room; {
		i := t.before(t.hand - 1)
		if i < 0 || t.hand == 0 {
			i = len(t.slots) - 1
		}
		s, desperate := t.slots[i], passed > 2*len(t.slots)
		if !desperate && (s.used || s.pinned) {
			s.used, t.hand = false, s.start
			passed++
			continue
		}
		if s.leaf == nil {
			t.load(s)
			continue
		}
		if s.pinned = s.leaf.isPinned(); !s.pinned || desperate {
			t.retire(s)
			if t.slots, t.hand = slices.Delete(t.slots, i, i+1), s.start; !desperate {
				passed = 0
			}
		}
	}
	t.full.Store(len(t.slots) >= room-room/16)
}

func (t *Tree) clear() {
	for _, s := range t.slots {
		t.retire(s)
	}
	t.slots, t.entries = nil, 0
}

// Clear forgets everything.
func (t *Tree) Clear() {
	t.flushing.Lock()
	defer t.flushing.Unlock()
	t.mu.Lock()
	defer t.mu.Unlock()
	t.clear()
}

// Touch spares the entries that path gives from the next eviction. It calls path only if the tree is nearly full.
func (t *Tree) Touch(path func() []Key) {
	if !t.full.Load() {
		return
	}
	keys := path()
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, k := range keys {
		t.touch(k.position())
	}
}
