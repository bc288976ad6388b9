package volume

import (
	"errors"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
	"unicode"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/volume/tree"
)

// This file lists directories. A reader has no handle, only the offset of the last name that it got.

const (
	// readingTime is how long a reader may go on in a listing from backing.
	readingTime = 30 * time.Second
	maxReadings = 64
)

// DirEntry is a name in a listing. Its Inode is the number that the file shows.
type DirEntry struct {
	hdd.Entry
	Offset tree.Offset
}

// ReadDir offers add the names after an offset, until it is full. It may stop sooner, but offers
// nothing only at the end. It returns how long the listing may be kept, as Life does.
func (v *Volume) ReadDir(dir *Node, after tree.Offset, add func(DirEntry) bool) (life time.Duration, err error) {
	defer v.loader.enter().leave()
	in, m := dir.inode, v.tree.Load()
	in.entries.RLock()
	defer in.entries.RUnlock()
	offered := false
	offer := func(name tree.Name) bool {
		offered = true
		return add(DirEntry{hdd.Entry{Name: name.Name, Type: name.Type, Inode: in.inoOfChild(&name)}, name.Offset})
	}
	fromTree := func(want tree.Standard) bool {
		return m != nil && in.id != 0 && (m.List(in.id, after, want, offer) || offered)
	}
	if after <= tree.Start {
		// No reader goes on in a listing from before its own start.
		v.readings.drop(in)
	}
	if want, life, ok := v.listingStandard(m, in, after); ok && fromTree(want) {
		return life, nil
	}
	list, ok := v.readings.get(in)
	if !ok {
		list, err = v.listBacking(in, v.mayGuess() && m != nil)
		if v.guessing(err) {
			if fromTree(tree.Standard{Least: m.Usable}) {
				return v.Life(), nil
			}
			list, err = v.listBacking(in, false)
		}
		if err != nil {
			return 0, err
		}
		if after > tree.Start || in.id == 0 {
			v.readings.put(in, list) // the tree does not hold it
		}
	}
	rest := tree.After(list, after)
	if len(rest) == 0 {
		v.readings.drop(in)
	}
	for _, name := range rest {
		if !offer(name) {
			break
		}
	}
	return v.opts.Revalidate, nil
}

// listingStandard says which of the tree's listings can be served without asking backing, and for how long they then hold.
func (v *Volume) listingStandard(m *memory, in *inode, after tree.Offset) (want tree.Standard, life time.Duration, ok bool) {
	if m == nil {
		return want, 0, false
	}
	v.mu.Lock()
	listedAt, unlinked := in.known.listedAt, in.unlinked
	v.mu.Unlock()
	if m.trusting || unlinked {
		return tree.Standard{Least: m.Trusted, Sure: true}, v.opts.Revalidate, !unlinked
	}
	age := v.opts.Cache.Now().Sub(listedAt)
	ok = !listedAt.IsZero() && (age < v.opts.Revalidate || after > tree.Start && age < v.opts.Revalidate+readingTime)
	return tree.Standard{Least: m.Usable, Sure: true}, max(v.opts.Revalidate-age, 0), ok
}

// lists reports whether a directory's listing starts out trusted.
func (m *memory) lists(dir tree.ID) bool {
	return m.List(dir, tree.Start, tree.Standard{Least: m.Trusted}, func(tree.Name) bool { return false })
}

// inoOfChild is the number that a lookup of the name would show.
func (in *inode) inoOfChild(name *tree.Name) uint64 {
	v := in.volume
	v.mu.Lock()
	defer v.mu.Unlock()
	switch child := in.children[name.Name]; {
	case child != nil && (child.pathKeyed || child.identity.Volume != in.identity.Volume):
		return child.ino
	case name.ID != 0 && !name.Stable:
		return v.inoOfID(name.ID)
	case name.Stable:
		return inoOf(name.Volume, name.Inode)
	}
	return inoOfBacking(in.identity.Volume, name.Inode, !in.pathKeyed)
}

// listBacking reads a whole directory, since backing lists it in another order than ours, and tells the tree. The caller holds its entries.
func (v *Volume) listBacking(in *inode, canDoWithout bool) ([]tree.Name, error) {
	began := v.opts.Cache.Now()
	if v.scout != nil && !v.isMissing() {
		v.scout.Listed(in.Name())
	}
	entries, err := ask(in, canDoWithout, func() (entries []hdd.Entry, err error) {
		err = in.listing(func(h hdd.Handle) error {
			entries, err = h.List()
			return err
		})
		return entries, err
	})
	in.searched.Store(true)
	if err != nil {
		return nil, err
	}
	entries = slices.DeleteFunc(entries, func(e hdd.Entry) bool { return v.isGhost(link{in, e.Name}) })
	m := v.tree.Load()
	if m != nil && m.trusting && !in.exact.Load() && in.tellsCaseApart(entries) {
		in.exact.Store(true)
		v.remember(in)
	}
	list := tree.InOrder(entries)
	if m == nil || in.id == 0 {
		return list, nil
	}
	m.SetListing(in.id, m.stamp(), list, func(listed hdd.Entry, e *tree.Entry) bool { return in.revise(m, listed, e) })
	v.mu.Lock()
	in.known.listedAt = began
	v.mu.Unlock()
	v.edited(m)
	return list, nil
}

// revise brings an entry in line with what a listing of the directory shows.
func (in *inode) revise(m *memory, listed hdd.Entry, e *tree.Entry) (changed bool) {
	transient, identity := link{in, listed.Name}.isTransient(), e.Attr.ID
	same := e.Exists() && (listed.Type == 0 || listed.Type == e.Kind())
	if in.pathKeyed {
		same = same && (e.Era >= m.Usable || e.Uncounted)
	} else if e.State == tree.Listed && !e.Linked || identity.Stable() && identity.Volume == in.identity.Volume {
		// A listing gives the number of a mount point, and not of what is mounted there.
		same = same && identity.Inode == listed.Inode
	}
	if same {
		changed, e.Unsure = e.Unsure != transient, transient
		return changed
	}
	*e = tree.Entry{State: tree.Listed, Era: m.Usable, Unsure: transient, Attr: hdd.Attr{Mode: listed.Type, ID: hdd.Identity{Inode: listed.Inode}}}
	if in.pathKeyed && listed.Type != 0 {
		e.ID = m.NewID(listed.Type == syscall.S_IFDIR)
	}
	return true
}

// tellsCaseApart asks backing for another spelling of one of the directory's names.
func (in *inode) tellsCaseApart(entries []hdd.Entry) bool {
	for _, e := range entries {
		other := strings.Map(func(r rune) rune {
			if r < unicode.MaxASCII && unicode.IsLetter(r) {
				return r ^ ('a' - 'A')
			}
			return r
		}, e.Name)
		if len(other) != len(e.Name) || other == e.Name {
			continue
		} else if slices.ContainsFunc(entries, func(e hdd.Entry) bool { return e.Name == other }) {
			return true
		}
		_, err := ask(in, true, link{in, other}.stat)
		return errors.Is(err, syscall.ENOENT)
	}
	return false
}

// List returns a directory's entries, without "." and "..".
func (v *Volume) List(dir *Node) (entries []hdd.Entry, err error) {
	for after, last := tree.Start, tree.Offset(0); after != last && err == nil; {
		last = after
		_, err = v.ReadDir(dir, after, func(e DirEntry) bool {
			entries, after = append(entries, e.Entry), e.Offset
			return true
		})
	}
	return entries, err
}

// listing runs do with a handle that can list the directory. sshfs cannot rewind one, so there each is used once.
func (in *inode) listing(do func(h hdd.Handle) error) error {
	if !in.pathKeyed {
		return in.use(hdd.ForRead, do)
	}
	return in.use(hdd.ForPath, func(dir hdd.Handle) error {
		h, err := dir.Open(".", hdd.ForRead)
		if err != nil {
			return err
		}
		return errors.Join(do(h), h.Close())
	})
}

// readings keeps the listings that are being read and that the tree does not
// hold, so that each is not read from backing for every request. The zero value is ready.
type readings struct {
	mu    sync.Mutex
	byDir map[*inode]*reading
}

type reading struct {
	list []tree.Name
	used time.Time
}

func (rs *readings) get(dir *inode) ([]tree.Name, bool) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	r := rs.byDir[dir]
	if r == nil || time.Since(r.used) > readingTime {
		return nil, false
	}
	r.used = time.Now()
	return r.list, true
}

// put drops the listings whose readers never came to the end.
func (rs *readings) put(dir *inode, list []tree.Name) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if rs.byDir == nil {
		rs.byDir = map[*inode]*reading{}
	}
	var oldest *inode
	for other, r := range rs.byDir {
		if time.Since(r.used) > readingTime {
			delete(rs.byDir, other)
		} else if oldest == nil || r.used.Before(rs.byDir[oldest].used) {
			oldest = other
		}
	}
	if len(rs.byDir) >= maxReadings {
		delete(rs.byDir, oldest)
	}
	rs.byDir[dir] = &reading{list, time.Now()}
}

func (rs *readings) drop(dir *inode) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	delete(rs.byDir, dir)
}
