package fs

import (
	"cmp"
	"slices"
	"sort"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/volume"
)

// Without directory handles, an offset is all that a reader has. So an entry's
// offset is a hash of its name, and entries go out in that order, as on ext4.
// Any later listing can then continue an earlier one, and a name that stays is
// seen exactly once, whatever comes and goes around it.
const (
	dotOffset    = 1
	dotDotOffset = 2

	maxListings = 64
	listingLife = 30 * time.Second
)

func offsetOf(name string) uint64 { return xxhash.Sum64String(name)>>2 + dotDotOffset + 1 }

// listings keeps the directories that are being read, only so that each is
// listed once and not once per request. The zero value is ready.
type listings struct {
	mu    sync.Mutex
	byDir map[volume.NodeID]*listing
}

type listing struct {
	used time.Time // under listings.mu

	once    sync.Once
	entries []fuse.DirEntry
	err     error
}

// after returns a directory's entries past an offset. Offset 0 starts a new
// listing, which replaces the old one before it is read: so no reader
// continues in a listing from before its own start.
func (ls *listings) after(dir volume.NodeID, offset uint64, list func() ([]hdd.Entry, error)) ([]fuse.DirEntry, error) {
	l := ls.get(dir, offset == 0)
	l.once.Do(func() {
		var names []hdd.Entry
		names, l.err = list()
		l.entries = inOffsetOrder(names)
	})
	rest := l.entries[sort.Search(len(l.entries), func(i int) bool { return l.entries[i].Off > offset }):]
	if len(rest) == 0 && offset > 0 || l.err != nil {
		ls.drop(dir, l)
	}
	return rest, l.err
}

func (ls *listings) get(dir volume.NodeID, fresh bool) *listing {
	now := time.Now()
	ls.mu.Lock()
	defer ls.mu.Unlock()
	l := ls.byDir[dir]
	if l == nil || fresh || now.Sub(l.used) > listingLife {
		ls.makeRoom(now)
		l = new(listing)
		ls.byDir[dir] = l
	}
	l.used = now
	return l
}

// makeRoom drops the listings whose readers never came to the end.
func (ls *listings) makeRoom(now time.Time) {
	if ls.byDir == nil {
		ls.byDir = make(map[volume.NodeID]*listing)
	}
	var oldest volume.NodeID
	for dir, l := range ls.byDir {
		if now.Sub(l.used) > listingLife {
			delete(ls.byDir, dir)
		} else if oldest == 0 || l.used.Before(ls.byDir[oldest].used) {
			oldest = dir
		}
	}
	if len(ls.byDir) >= maxListings {
		delete(ls.byDir, oldest)
	}
}

func (ls *listings) drop(dir volume.NodeID, l *listing) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if ls.byDir[dir] == l {
		delete(ls.byDir, dir)
	}
}

func inOffsetOrder(names []hdd.Entry) []fuse.DirEntry {
	entries := make([]fuse.DirEntry, len(names))
	for i, e := range names {
		entries[i] = fuse.DirEntry{Name: e.Name, Mode: e.Type, Ino: e.Inode, Off: offsetOf(e.Name)}
	}
	slices.SortFunc(entries, func(x, y fuse.DirEntry) int {
		if x.Off != y.Off {
			return cmp.Compare(x.Off, y.Off)
		}
		return cmp.Compare(x.Name, y.Name)
	})
	for i := 1; i < len(entries); i++ {
		entries[i].Off = max(entries[i].Off, entries[i-1].Off+1) // hashes can collide
	}
	return entries
}
