package volume

import (
	"errors"
	"fmt"
	"strings"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/volume/tree"
)

// This file starts an exclusive volume without backing, and knows backing again when it comes.

// ErrNeedsBacking is returned by Open if the volume cannot start Detached. The cache is unchanged.
var ErrNeedsBacking = errors.New("the mount cannot start without backing")

func needsBacking(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrNeedsBacking, fmt.Sprintf(format, args...))
}

func openDetached(opts Options, layout *blockcache.Layout) (*Volume, error) {
	if !opts.Exclusive || opts.Adopt {
		return nil, needsBacking("it is not exclusive")
	}
	cache, err := blockcache.Load(opts.Store, opts.Cache)
	switch {
	case errors.Is(err, blockcache.ErrUnformatted):
		return nil, needsBacking("the cache is new")
	case err != nil:
		return nil, err
	case !decodeOwner(cache.Info().Owner).isAt(opts.BackingPath):
		// Nothing else tells a directory that is away from a path that was mistyped.
		return nil, otherDirectory("the cache was made for another directory, %q; use a new cache for this one", decodeOwner(cache.Info().Owner).path)
	case cache.Info().Damage != nil || opts.revoked(cache.Info().Token):
		return nil, needsBacking("the cache is damaged, or its SSD has failed")
	case layout != nil && layout.Geometry != cache.Info().Layout.Geometry:
		return nil, needsBacking("a new size would empty the cache")
	}
	// The root's attributes are in the tree, which a volume reads.
	reader := Volume{opts: opts, cache: cache}
	reader.findRevocations()
	m := reader.readTree()
	root := m.Get(tree.Key{})
	if !m.logged.Exclusive || root.State != tree.Described || root.Era < m.Usable {
		return nil, needsBacking("the cache has no tree that an exclusive mount left")
	}
	return start(opts, cache, root.Attr)
}

func (r *recovery) withoutBacking(m *memory, strays []*foundFile) error {
	if err := r.findInTree(m, strays); err != nil {
		return err
	}
	if err := r.beginTree(m); err != nil {
		return err
	}
	return r.each(r.attachFromTree)
}

// findInTree takes the place of survey. Recovery can do without backing if that has nothing
// to make up for, and was not being written: write-back compares each file before it starts.
func (r *recovery) findInTree(m *memory, strays []*foundFile) error {
	if len(strays) > 0 {
		return needsBacking("the cache holds data whose file it must find there")
	}
	for _, f := range r.files {
		if f.flags != 0 || f.held || len(f.wants) != 1 || f.file != nil && (f.file.Status().Unsynced || f.identity.Volume != 0) {
			return needsBacking("the last mount ended while it changed %q there, which only backing can settle", f.anyPath())
		} else if f.file == nil {
			continue
		}
		var found bool
		if f.entries, found = m.along(f.wants[0]); found {
			attr := f.entries[len(f.entries)-1].Attr
			found = attr.IsRegular() && (attr.ID == f.identity || !attr.ID.Stable() && !f.identity.Stable())
		}
		if !found {
			return needsBacking("%q has data that is not written back, and is not in the cached tree", f.anyPath())
		}
	}
	return nil
}

// along returns the entry of each name in a path, if all are usable.
func (m *memory) along(path string) (entries []tree.Entry, found bool) {
	dir := tree.Root
	for name := range strings.SplitSeq(path, "/") {
		if !dir.IsDir() {
			return nil, false
		}
		e := m.Get(tree.Key{Dir: dir, Name: name})
		if e.State != tree.Described || !m.canUse(&e) {
			return nil, false
		}
		dir, entries = e.ID, append(entries, e)
	}
	return entries, true
}

// attachFromTree is attach for a file that findInTree has found.
func (r *recovery) attachFromTree(f *foundFile) error {
	if f.file == nil {
		return r.attach(f)
	}
	l := link{dir: r.root}
	for i, name := range strings.Split(f.wants[0], "/") {
		if l.name = name; i < len(f.entries)-1 {
			dir, err := r.enter(l, f.entries[i].Attr, sighting{})
			if err != nil {
				return err
			}
			defer r.release(dir)
			l.dir = dir
		}
	}
	attr, known := f.entries[len(f.entries)-1].Attr, f.file.Status().Known
	attr.Size, attr.Mtime, attr.Ctime = known.Size, known.Mtime, known.Ctime
	return r.reattachAt(f, l, attr)
}

// Recognise returns nil if disk is the directory that the cache was made for. It then has been synced, and may be attached.
func (v *Volume) Recognise(disk hdd.Disk) error {
	root, err := disk.Root().Stat()
	if err == nil {
		err = owner{root.ID, v.opts.BackingPath}.owns(v.cache.Info().Owner)
	}
	if err == nil {
		err = v.tree.Load().resembles(disk, root)
	}
	if err != nil {
		return err
	}
	// After kill -9, all that backing shows may still be unsynced.
	return disk.SyncAll()
}

// resembles tells a directory without a stable identity from another at its path, such as its empty
// mount point: it must have one of the names that an exclusive mount left in the root, if there were any.
func (m *memory) resembles(disk hdd.Disk, root hdd.Attr) (err error) {
	const mostTries = 16
	tries := 0
	if root.ID.Stable() || !m.trusting || m.Trusted == m.Mount {
		return nil
	}
	m.List(tree.Root, tree.Start, tree.Standard{}, func(name tree.Name) bool {
		if e := m.Get(tree.Key{Dir: tree.Root, Name: name.Name}); e.Era < m.Usable || e.Unsure || e.Era < m.Trusted && !m.lists(tree.Root) {
			return true
		}
		if _, err = disk.Root().StatAt(name.Name); !absent(err) {
			return false
		}
		err = otherDirectory("the backing directory has none of the names that the cache knows, such as %q; "+
			"if its disk or share is not mounted, mount it; if it was changed directly, mount it once without --exclusive", name.Name)
		tries++
		return tries < mostTries
	})
	return err
}
