package tree

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"sync"
	"syscall"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/policy"
)

// shelf is Images in memory. after, unless nil, runs after each change.
type shelf struct {
	mu            sync.Mutex
	pages         map[policy.BlockNo][]byte
	reads, writes int
	refuses       bool
	after         func()
	totals        Totals
}

func newShelf() *shelf { return &shelf{pages: map[policy.BlockNo][]byte{}} }

func (s *shelf) Numbers() []policy.BlockNo { return slices.Sorted(maps.Keys(s.pages)) }

func (s *shelf) Read(no policy.BlockNo, page []byte) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reads++
	return copy(page, s.pages[no]) > 0
}

func (s *shelf) Write(no policy.BlockNo, page []byte) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if delete(s.pages, no); !s.refuses {
		s.pages[no] = bytes.Clone(page)
		s.writes++
	}
	if s.after != nil {
		s.after()
	}
	return !s.refuses
}

func (s *shelf) Drop(no policy.BlockNo) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if delete(s.pages, no); s.after != nil {
		s.after()
	}
}

// reopened is the tree that a mount would find now, with a shelf of its own.
func (s *shelf) reopened() (*Tree, *shelf) {
	copied := &shelf{pages: maps.Clone(s.pages), totals: s.totals}
	return New(copied, s.totals), copied
}

const plenty = 1 << 30

func (s *shelf) flush(t *Tree, room int) { t.Flush(room, func(totals Totals) { s.totals = totals }) }

const era Era = 5

func fileEntry(t *Tree, inode uint64) Entry {
	when := hdd.Time{Sec: 1_700_000_000, Nsec: uint32(inode)}
	return Entry{State: Described, Era: era, ID: t.NewID(false), Generation: 7, Attr: hdd.Attr{
		ID: hdd.Identity{Inode: inode, Birth: ^inode}, Mode: syscall.S_IFREG | 0o644, Nlink: 1, Size: 1000, Sectors: 8, Atime: when, Mtime: when, Ctime: when,
	}}
}

func nameOf(i int) string { return fmt.Sprintf("file-%015d", i) }

func listed(entry hdd.Entry, e *Entry) bool {
	if e.Exists() {
		return false
	}
	*e = Entry{State: Listed, Era: era, Attr: hdd.Attr{Mode: entry.Type, ID: hdd.Identity{Inode: entry.Inode}}}
	return true
}

func setNames(t *Tree, dir ID, names ...string) {
	var entries []hdd.Entry
	for _, name := range names {
		entries = append(entries, hdd.Entry{Name: name, Type: syscall.S_IFREG})
	}
	t.SetListing(dir, era, InOrder(entries), listed)
}

// fill makes a directory that is listed, with so many described files.
func fill(t *Tree, count int) ID {
	dir := t.NewID(true)
	setNames(t, dir)
	for i := range count {
		t.Put(Key{Dir: dir, Name: nameOf(i)}, fileEntry(t, uint64(i)))
	}
	return dir
}

func listAll(t *Tree, dir ID) (names []string, known bool) {
	known = t.List(dir, Start, Standard{Least: era, Sure: true}, func(n Name) bool {
		names = append(names, n.Name)
		return true
	})
	slices.Sort(names)
	return names, known
}
