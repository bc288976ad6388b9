package tree

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/hybridfs/hybridfs/hdd"
)

// Tree is what is known of one backing directory.
type Tree struct {
	leaves
	// files and dirs count the IDs that were given out.
	files, dirs atomic.Uint64
	// writtenDirs is dirs as of the last Flush that has begun, and flushedDirs of the last that has ended.
	writtenDirs, flushedDirs atomic.Uint64
	full                     atomic.Bool

	// flushing allows one Flush, and guards hand, the last leaf that eviction came by.
	flushing sync.Mutex
	hand     position
}

// Totals is what a tree needs beside its leaves.
type Totals struct {
	Files, Dirs uint64
	Entries     int64
}

// Worn reports that so many IDs are used that a new tree should take this one's place.
func (t Totals) Worn() bool { return t.Files > maxFiles/2 || t.Dirs > maxDirs/2 }

// New returns the tree that lies in the images. It reads none of them.
func New(images Images, totals Totals) *Tree {
	t := &Tree{leaves: leaves{images: images, entries: totals.Entries}}
	t.files.Store(max(totals.Files, 1))
	t.dirs.Store(max(totals.Dirs, 1))
	t.writtenDirs.Store(t.dirs.Load())
	t.flushedDirs.Store(t.dirs.Load())
	for _, no := range images.Numbers() {
		t.slots = append(t.slots, &slot{start: position(no), stored: true})
	}
	return t
}

// totals needs the lock.
func (t *Tree) totals() Totals {
	if t.entries < 0 || len(t.slots) == 0 {
		t.entries = 0 // what a lost leaf held is only estimated
	}
	return Totals{t.files.Load(), t.dirs.Load(), t.entries}
}

// Size returns the bytes that the tree takes on flash, and the names that it holds.
func (t *Tree) Size() (bytes, entries uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return uint64(len(t.slots)) * pageBytes, uint64(t.totals().Entries)
}

// NewID returns an ID that no entry has, or 0 if none is left. It takes no lock.
func (t *Tree) NewID(dir bool) ID {
	if dir {
		if n := t.dirs.Add(1) - 1; n < maxDirs {
			return ID(n<<1 | 1)
		}
	} else if n := t.files.Add(1) - 1; n < maxFiles {
		return ID(n << 1)
	}
	return 0
}

// Get returns what is known of a name.
func (t *Tree) Get(k Key) Entry {
	t.mu.Lock()
	defer t.mu.Unlock()
	at := k.position()
	l, _ := t.find(at)
	if l == nil {
		return Entry{}
	}
	r, ok := l.get(at, k.Name)
	if !ok {
		if era := l.spanAt(at).era; era != 0 && !slices.ContainsFunc(l.between(at, at+1), k.mayMean) {
			return Entry{State: Absent, Era: era}
		}
		return Entry{}
	}
	e := decodeEntry(r.value)
	if e.Linked {
		if shared := t.linked(e.Attr.ID); shared.ID == e.ID {
			shared.Era, shared.Unsure = min(shared.Era, e.Era), e.Unsure
			e = shared
		}
	}
	if e.Pinned = r.pinned; e.ID != 0 {
		t.touch(e.ID.handle())
	}
	return e
}

// Spellings returns the names that exist and differ from the key's in case alone.
func (t *Tree) Spellings(k Key) (names []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	at := k.position()
	if l, _ := t.find(at); l != nil {
		for _, r := range l.between(at, at+1) {
			if k.mayMean(r) {
				names = append(names, strings.Clone(r.name))
			}
		}
	}
	return names
}

// respells reports whether backing may take the key for another spelling of the record's name.
func (k Key) respells(r record) bool {
	return !k.Exact && r.name != k.Name && fold(r.name) == fold(k.Name)
}

// mayMean reports whether the key may lead to the record's file.
func (k Key) mayMean(r record) bool { return stateOf(r.value) >= Listed && k.respells(r) }

// Linked returns what is known of a file with several names.
func (t *Tree) Linked(identity hdd.Identity) Entry {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.linked(identity)
}

func (t *Tree) linked(identity hdd.Identity) Entry {
	at, name := linkKey(identity)
	if l, _ := t.find(at); l != nil {
		if r, ok := l.get(at, name); ok {
			return decodeEntry(r.value)
		}
	}
	return Entry{}
}

// Put says what a name leads to, or with an absent entry that it leads nowhere.
func (t *Tree) Put(k Key, e Entry) { t.put(k, e, false) }

// Update is Put for a name that still has the entry's ID. It leaves any other as it is.
func (t *Tree) Update(k Key, e Entry) { t.put(k, e, true) }

func (t *Tree) put(k Key, e Entry, onlyIfSame bool) {
	at, own := k.position(), e
	if e.Linked {
		own.State, own.Attr.Mode = Listed, e.Kind()
	}
	r := record{at, k.Name, own.encode(), e.Pinned}
	t.mu.Lock()
	defer t.mu.Unlock()
	if e.Linked && e.State == Described {
		t.putLinked(e)
	}
	old, wasPinned, skipped := own, e.Pinned, false
	t.edit(at, func(l *leaf) (changed bool) {
		before, _ := l.get(at, k.Name)
		if before == r {
			return false
		}
		old, wasPinned = decodeEntry(before.value), before.pinned
		if skipped = onlyIfSame && old.ID != e.ID; skipped {
			return false
		}
		if e.Exists() && !old.Exists() {
			changed = l.dropSpellings(k, at)
		}
		if e.State == Absent && l.spanAt(at).era >= e.Era && !slices.ContainsFunc(l.between(at, at+1), k.mayMean) {
			return l.remove(at, k.Name)
		}
		return l.put(r) || changed
	})
	if skipped {
		return
	} else if old.ID != e.ID {
		t.dropHandle(old.ID, at)
	}
	// A linked file's handle may have gone with another of its names.
	hasHandle := old.ID == e.ID && wasPinned == e.Pinned && (old.State == Described || old.Linked && t.hasHandle(e.ID))
	if e.State == Described && !hasHandle {
		t.putHandle(e.ID, at, e.Pinned)
	}
}

// dropSpellings keeps a directory that may ignore case from knowing one file twice. Which spelling it lists is then unknown.
func (l *leaf) dropSpellings(k Key, at position) (changed bool) {
	for _, r := range slices.Clone(l.between(at, at+1)) {
		if k.mayMean(r) {
			l.setSpan(span{at, at + 1, 0})
		}
		if k.respells(r) {
			changed = l.remove(at, r.name)
		}
	}
	return changed
}

// Remove says that a name is gone, without taking space for that.
func (t *Tree) Remove(k Key) {
	t.mu.Lock()
	defer t.mu.Unlock()
	at := k.position()
	var old record
	t.edit(at, func(l *leaf) bool {
		old, _ = l.get(at, k.Name)
		return l.remove(at, k.Name)
	})
	t.dropHandle(decodeEntry(old.value).ID, at)
}

// Question lowers what is known of a name to an era, and makes listings unsure of it.
func (t *Tree) Question(k Key, era Era) {
	t.mu.Lock()
	defer t.mu.Unlock()
	at := k.position()
	t.edit(at, func(l *leaf) bool {
		r, ok := l.get(at, k.Name)
		e := decodeEntry(r.value)
		if listed := l.spanAt(at).era; !ok && listed != 0 {
			e = Entry{State: Absent, Era: listed}
		} else if !ok {
			return false
		}
		e.Era, e.Unsure = min(e.Era, era), true
		return l.put(record{at, k.Name, e.encode(), r.pinned})
	})
}

func (t *Tree) putLinked(e Entry) {
	at, name := linkKey(e.Attr.ID)
	e.Unsure = false
	t.edit(at, func(l *leaf) bool { return l.put(record{at, name, e.encode(), e.Pinned}) })
}

// VoidLinked strikes out what is known of a file with several names, under all of them.
func (t *Tree) VoidLinked(identity hdd.Identity) {
	t.mu.Lock()
	defer t.mu.Unlock()
	at, name := linkKey(identity)
	t.edit(at, func(l *leaf) bool {
		r, ok := l.get(at, name)
		e := decodeEntry(r.value)
		e.Era = 0
		return ok && l.put(record{at, name, e.encode(), r.pinned})
	})
}
