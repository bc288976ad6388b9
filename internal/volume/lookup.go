package volume

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/volume/tree"
)

// Lookup finds a name.
func (v *Volume) Lookup(dir *Node, name string) (*Node, Attr, error) {
	defer v.loader.enter().leave()
	dir.inode.entries.RLock()
	defer dir.inode.entries.RUnlock()
	in, attr, err := v.find(v.spelt(link{dir.inode, name}))
	if err != nil {
		return nil, Attr{}, err
	}
	return v.present(in, attr)
}

// Found is the outcome of one lookup.
type Found struct {
	Node *Node
	Attr Attr
	Err  error
}

// maxParallelLookups hides the round trips to a server.
const maxParallelLookups = 16

// LookupEach is Lookup for several names. A disk gets them in their order, and a server many at once.
func (v *Volume) LookupEach(dir *Node, names []string) []Found {
	defer v.loader.enter().leave()
	dir.inode.entries.RLock()
	defer dir.inode.entries.RUnlock()
	found := make([]Found, len(names))
	settle := func(i int, in *inode, attr hdd.Attr, err error) {
		if found[i].Err = err; err == nil {
			found[i].Node, found[i].Attr, _ = v.present(in, attr)
		}
	}
	type question struct {
		index int
		old   tree.Entry
	}
	var open []question
	for i, name := range names {
		l, began := link{dir.inode, name}, v.changes.now()
		old := v.tree.Load().entryAt(l)
		if in, attr, known := v.recall(l, &old, began, true); known {
			settle(i, in, attr, absentIf(in == nil))
		} else {
			open = append(open, question{i, old})
		}
	}
	var next atomic.Int64
	work := func() {
		for i := next.Add(1) - 1; i < int64(len(open)); i = next.Add(1) - 1 {
			in, attr, err := v.findInBacking(link{dir.inode, names[open[i].index]}, &open[i].old)
			settle(open[i].index, in, attr, err)
		}
	}
	var others sync.WaitGroup
	for i := 1; i < min(len(open), maxParallelLookups) && dir.inode.isRemote() && !v.opts.Cache.Manual; i++ {
		others.Go(work)
	}
	work()
	others.Wait()
	return found
}

func absentIf(missing bool) error {
	if missing {
		return syscall.ENOENT
	}
	return nil
}

// find returns a held inode, from the tree if that is trusted, and else from backing. The caller holds the directory's entries.
func (v *Volume) find(l link) (*inode, hdd.Attr, error) {
	began := v.changes.now()
	old := v.tree.Load().entryAt(l)
	if in, attr, known := v.recall(l, &old, began, true); known {
		return in, attr, absentIf(in == nil)
	}
	return v.findInBacking(l, &old)
}

// findInBacking goes by what the tree has, old, only while backing is missing.
func (v *Volume) findInBacking(l link, old *tree.Entry) (*inode, hdd.Attr, error) {
	if v.scout != nil && !l.dir.searched.Load() && !v.isMissing() {
		defer v.scout.Searching(l.dir.Name())()
	}
	defer l.dir.searched.Store(true)
	m := v.tree.Load()
	v.mu.Lock()
	canGuess := l.dir.children[l.name] != nil || m != nil && m.canUse(old) && old.State != tree.Listed
	v.mu.Unlock()
	in, attr, err := v.lookupAfter(l, old, canGuess && v.mayGuess())
	if v.guessing(err) {
		if in, attr, known := v.recall(l, old, 0, false); known {
			return in, attr, absentIf(in == nil)
		}
		in, attr, err = v.lookupAfter(l, old, false)
	}
	if err == nil && m != nil && v.opts.Exclusive {
		// Backing is awake now, and may be asleep when the kernel asks for the ACL.
		_ = v.learnExtras(m, in, true)
	}
	return in, attr, err
}

// recall answers a lookup without backing: with a held inode, or with nil for a name that does not exist.
// e was read from the tree after began. With sure it gives only what is trusted, and otherwise all that is usable.
func (v *Volume) recall(l link, e *tree.Entry, began tick, sure bool) (in *inode, attr hdd.Attr, known bool) {
	m := v.tree.Load()
	if sure && (m == nil || !m.trusting) {
		return nil, attr, false
	}
	trusted := m != nil && m.trusts(e)
	serves := trusted || !sure && m != nil && m.canUse(e)
	v.update(func(dead *[]*inode) {
		if in = l.dir.children[l.name]; in == nil && serves && e.State == tree.Described {
			in = v.revive(m, l, e, trusted && v.changes.settledAt <= began, sure, dead)
		} else if in == nil {
			known = serves && e.State == tree.Absent && len(l.name) <= unix.NAME_MAX // backing may refuse a longer one
		} else if sure && !in.current() {
			in = nil
		}
		if in != nil {
			attr, known = in.lastSeen, true
			in.refs++
		}
	})
	if in != nil && sure && !trusted {
		v.remember(in, l)
	}
	return in, attr, known
}

// revive returns the inode that an entry describes, and binds it. It returns nil if backing must be asked. It needs Volume.mu.
func (v *Volume) revive(m *memory, l link, e *tree.Entry, trusted, sure bool, dead *[]*inode) *inode {
	in := v.inodeOfEntry(m, e)
	switch {
	case sure && !trusted, in != nil && (in.id != e.ID || l.dir.within(in) || sure && !in.current()):
		return nil
	case in == nil:
		in = v.newInodeAt(m, l, e.Attr, sighting{old: *e})
		in.unproven, in.known.checked, in.known.numbered = false, trusted, e.Numbered
		v.register(m, in)
	}
	in.known.guessed = in.known.guessed || !trusted
	v.bind(l, in, dead)
	return in
}

// lookup returns a held inode that agrees with backing. The caller holds the directory's entries.
func (v *Volume) lookup(l link) (*inode, hdd.Attr, error) {
	old := v.tree.Load().entryAt(l)
	return v.lookupAfter(l, &old, false)
}

// lookupAfter is lookup for a caller that has read the name's entry. See ask for canDoWithout.
func (v *Volume) lookupAfter(l link, old *tree.Entry, canDoWithout bool) (*inode, hdd.Attr, error) {
	for tries := 0; ; tries++ {
		ghost, began := v.isGhost(l), v.changes.now()
		attr, err := ask(l.dir, canDoWithout, l.stat)
		if errors.Is(err, syscall.ENOENT) {
			v.vanished(l, nil)
			v.rememberAbsent(l, old)
		}
		if err != nil {
			return nil, attr, err
		}
		if ghost {
			return nil, attr, syscall.ENOENT
		}
		in, err := v.enter(l, attr, sighting{old: *old, began: began})
		if err != nil {
			return nil, attr, err
		}
		if in.file != nil {
			if !in.pathKeyed {
				v.dropLostNames(in, l)
			}
			err = in.file.Revalidate(attr)
		}
		if err == nil {
			v.confirm(in, l)
			return in, attr, nil
		}
		stale := errors.Is(err, blockcache.ErrStale)
		v.update(func(dead *[]*inode) {
			if stale {
				v.retire(in, dead)
			}
			v.unref(in, dead)
		})
		if !stale || tries > 0 {
			return nil, attr, err
		}
	}
}

// confirm tells the tree of an inode that backing has just shown under a name.
func (v *Volume) confirm(in *inode, found link) {
	v.mu.Lock()
	guessed, links := in.known.guessed, in.links
	v.mu.Unlock()
	if guessed && !slices.ContainsFunc(links, func(l link) bool {
		if l == found {
			return false
		}
		attr, err := l.stat()
		return err != nil || !in.is(attr)
	}) {
		v.update(func(*[]*inode) { in.known.guessed = false })
	}
	v.remember(in, found)
	// The pin may be older than the entry.
	if in.file != nil && !in.pinnedName.Load() && in.file.Status().Pinned {
		v.pinName(in, true)
	}
}

// dropLostNames makes the file's first name, which a note will give, a true one. It was just found at found.
func (v *Volume) dropLostNames(in *inode, found link) {
	links := in.knownLinks()
	if len(links) == 0 || links[0] == found {
		return
	}
	v.moving.RLock()
	defer v.moving.RUnlock()
	for _, l := range links[:max(slices.Index(links, found), 0)] {
		if attr, err := l.tryUnmoved(hdd.Handle.StatAt); err == nil && in.is(attr) || err != nil && !absent(err) {
			return
		}
		v.update(func(dead *[]*inode) {
			if l.dir.children[l.name] == in {
				v.unbind(l, dead)
			}
		})
	}
}

func (l link) stat() (attr hdd.Attr, err error) {
	look := func(h hdd.Handle) error {
		attr, err = h.StatAt(l.name)
		return err
	}
	// The second try opens the directory anew, and so shows whether it is gone.
	if err = l.dir.use(hdd.ForPath, look); errors.Is(err, syscall.ESTALE) {
		err = l.dir.use(hdd.ForPath, look)
	}
	return attr, err
}

// known returns the inode that attr describes, if it is in use. The caller holds Volume.mu.
func (v *Volume) known(l link, attr hdd.Attr) *inode {
	in := v.inodes[attr.ID]
	if child := l.dir.children[l.name]; attr.ID.Stable() && in == nil && child != nil && sameFile(child.identity, attr.ID) {
		return child // the tree knew its file system by another number
	} else if attr.ID.Stable() {
		return in
	}
	kind := attr.Mode & syscall.S_IFMT
	// An unstable number means the same file only under the same name, or for a hard link.
	if child := l.dir.children[l.name]; child != nil && child.pathKeyed && child.kind == kind {
		return child
	} else if in != nil && in.kind == kind && !in.isDir() && attr.Nlink > 1 {
		return in
	}
	return nil
}

// sighting says how a file was come by. All of it may be left out.
type sighting struct {
	// old is what the tree had under the name, and began is when the call on backing did.
	old   tree.Entry
	began tick
	// recovered is the engine's file for it, if that is open already.
	recovered *blockcache.File
}

// enter records that l denotes the file that attr describes, and returns its inode, held.
func (v *Volume) enter(l link, attr hdd.Attr, s sighting) (*inode, error) {
	v.renumberTwins(attr)
	v.mu.Lock()
	in, old := v.known(l, attr), l.dir.children[l.name]
	v.mu.Unlock()
	if old != nil && old != in {
		v.vanished(l, in)
	}
	m, uncounted := v.tree.Load(), s.old.Uncounted
	if m != nil {
		s.old = m.predecessor(s.old, attr)
	}
	var err error
	var reopen, returns bool
	v.update(func(dead *[]*inode) {
		if in = v.known(l, attr); in != nil && l.dir.within(in) {
			// Someone else has turned the tree inside out, or mounted it within itself.
			err = syscall.ELOOP
			return
		}
		if in == nil {
			in = v.newInodeAt(m, l, attr, s)
			v.inodes[attr.ID], in.known.uncounted = in, uncounted
		} else if m != nil && in.id == 0 {
			in.identify(m, s.old) // it had no name when the tree came into service
		}
		returns = !l.isTransient() && v.isStranded(in)
		if in.pathKeyed {
			// The name may now denote another file than the one that is open.
			reopen, in.atName = in.atName != occupantOf(attr), occupantOf(attr)
			in.counted.CompareAndSwap(false, attr.Nlink > 1)
		}
		in.refs++
		v.bind(l, in, dead)
		v.saw(in, attr, s.began)
	})
	if err != nil {
		return nil, err
	}
	if returns {
		v.dropHiddenName(in)
	} else if reopen {
		v.descriptors.Refresh(&in.descriptor)
	}
	return in, nil
}

// newInodeAt makes the inode of a file that was found under l. m may be nil. It needs Volume.mu.
func (v *Volume) newInodeAt(m *memory, l link, attr hdd.Attr, s sighting) *inode {
	in := v.newInode(attr)
	if m != nil {
		in.identify(m, s.old)
	}
	if attr.IsRegular() {
		if in.pathKeyed {
			in.keyData(l)
		}
		if in.file = s.recovered; in.file == nil {
			in.file = v.cache.Open(in.cacheIdentity(), attr, in)
		}
	}
	if m != nil {
		in.inherit(m, s.old)
	}
	if in.pathKeyed && in.identity.Volume == l.dir.identity.Volume && l.dir.exact.Load() {
		in.exact.Store(true)
	}
	return in
}

// cacheIdentity is what the engine knows the file by. The caller holds Volume.mu.
func (in *inode) cacheIdentity() hdd.Identity {
	if in.pathKeyed {
		return in.pathIdentity
	}
	return in.identity
}

// vanished handles a name that someone else has removed or given to another file than keep.
func (v *Volume) vanished(l link, keep *inode) {
	var old *inode
	v.update(func(dead *[]*inode) {
		if old = l.dir.children[l.name]; old == nil || old == keep {
			old = nil
			return
		}
		old.refs++
		v.unbind(l, dead)
	})
	if old == nil {
		return
	}
	defer v.release(old)
	if old.file == nil {
		return
	}
	v.renameInCache(old)
	if old.file.Status().HoldsData {
		// If the file is really gone, this sets our version aside. A failure is met again by write-back.
		_ = old.file.Verify()
	}
}

// renameInCache tells the engine of the new paths of path-keyed files.
func (v *Volume) renameInCache(inodes ...*inode) {
	var moves map[hdd.Identity]hdd.Identity
	v.mu.Lock()
	for _, in := range inodes {
		if in == nil || !in.pathKeyed || in.file == nil {
			continue
		}
		to := identityOfNoPath()
		if path, ok := in.path(); ok && in.keyedByID {
			continue
		} else if ok {
			to = identityOfPath(path)
		}
		if moves == nil {
			moves = map[hdd.Identity]hdd.Identity{}
		}
		moves[in.pathIdentity], in.pathIdentity = to, to
	}
	v.mu.Unlock()
	if moves != nil {
		v.cache.Apply(blockcache.Tx{Moves: moves})
	}
}
