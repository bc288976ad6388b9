package volume

import (
	"errors"
	"slices"
	"sync/atomic"
	"syscall"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/volume/scout"
)

// NodeID numbers nodes. The root's is 1, and none is reused.
type NodeID uint64

// Node is a file as a caller knows it. Locks and pages belong to the node, so a file gets
// a second one only when the first cannot follow an outside change. See Drift.
type Node struct {
	id       NodeID
	inode    *inode
	searched atomic.Bool
	// refused is set once the log has told of a write that backing refused.
	refused atomic.Bool

	// Guarded by Volume.mu.
	lookups uint64
	view
	strays *strayWrites
}

// ID returns the node's number.
func (n *Node) ID() NodeID { return n.id }

// Searched reports whether backing has made the directory, listed it or answered a lookup in it.
func (n *Node) Searched() bool { return n.searched.Load() }

// Attr is a file's attributes, with dirty data accounted for.
type Attr struct {
	hdd.Attr
	// Ino is the inode number to show.
	Ino uint64
}

// Root returns the top directory.
func (v *Volume) Root() *Node { return v.Node(1) }

// Node returns nil for an id that has been forgotten.
func (v *Volume) Node(id NodeID) *Node {
	v.nodesMu.RLock()
	defer v.nodesMu.RUnlock()
	return v.nodes[id]
}

// Nodes returns the regular files that have not been forgotten.
func (v *Volume) Nodes() []NodeID {
	defer v.loader.enter().leave()
	v.nodesMu.RLock()
	defer v.nodesMu.RUnlock()
	var ids []NodeID
	for id, n := range v.nodes {
		if n.inode.file != nil {
			ids = append(ids, id)
		}
	}
	return ids
}

// Path returns a name of the node, relative to the root.
func (v *Volume) Path(n *Node) string { return n.inode.Name() }

// nodeFor counts one lookup of the inode. The caller holds Volume.mu.
func (v *Volume) nodeFor(in *inode, shown hdd.Attr, generation uint64) *Node {
	if generation > in.proven {
		in.unproven, in.proven = true, generation
	}
	if in.node == nil {
		v.lastNode++
		in.node = &Node{id: v.lastNode, inode: in, view: view{generation: generation, size: shown.Size, mtime: shown.Mtime}}
		if in.file != nil {
			in.file.CaughtUp(generation - in.generations)
		}
		in.refs++
		in.nodes++
		v.nodesMu.Lock()
		v.nodes[in.node.id] = in.node
		v.nodesMu.Unlock()
	}
	in.node.lookups++
	return in.node
}

// Forget gives back count of the times that the node was returned.
func (v *Volume) Forget(n *Node, count uint64) {
	defer v.loader.enter().leave()
	var unused bool
	var strays *strayWrites
	defer func() {
		if strays.close(); unused {
			v.letGo(n.inode)
		}
	}()
	v.update(func(dead *[]*inode) {
		if n.lookups == 0 || n.inode == v.root {
			return
		}
		if n.lookups -= min(count, n.lookups); n.lookups > 0 {
			return
		}
		v.nodesMu.Lock()
		delete(v.nodes, n.id)
		v.nodesMu.Unlock()
		if n.inode.node == n {
			n.inode.node = nil
		}
		n.inode.nodes--
		unused, strays = n.inode.nodes == 0 && n.inode.unlinked, n.strays
		v.unref(n.inode, dead)
	})
}

// Lookup finds a name in backing.
func (v *Volume) Lookup(dir *Node, name string) (*Node, Attr, error) {
	defer v.loader.enter().leave()
	dir.inode.entries.RLock()
	defer dir.inode.entries.RUnlock()
	in, attr, err := v.lookup(link{dir.inode, name})
	dir.searched.Store(true)
	if err != nil {
		return nil, Attr{}, err
	}
	return v.present(in, attr)
}

// present trades a hold on the inode for a lookup of its node.
func (v *Volume) present(in *inode, attr hdd.Attr) (*Node, Attr, error) {
	shown, generation := in.show(attr)
	v.mu.Lock()
	defer v.mu.Unlock()
	n := v.nodeFor(in, shown.Attr, generation)
	in.refs--
	return n, shown, nil
}

func (in *inode) show(attr hdd.Attr) (Attr, uint64) {
	var generation uint64
	if in.file != nil {
		attr, generation = in.file.Overlay(attr)
	}
	return Attr{attr, in.ino}, in.generations + generation
}

// lookup returns a held inode that agrees with backing. The caller holds the directory's entries.
func (v *Volume) lookup(l link) (*inode, hdd.Attr, error) {
	for tries := 0; ; tries++ {
		ghost := v.isGhost(l)
		attr, err := l.stat()
		if errors.Is(err, syscall.ENOENT) {
			v.vanished(l, nil)
		}
		if err != nil {
			return nil, attr, err
		}
		if ghost {
			return nil, attr, syscall.ENOENT
		}
		in, err := v.enter(l, attr, nil)
		if err != nil || in.file == nil {
			return in, attr, err
		}
		if !in.pathKeyed {
			v.dropLostNames(in, l)
		}
		if err = in.file.Revalidate(attr); err == nil {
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
	if attr.ID.Stable() {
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

// enter records that l denotes the file that attr describes, and returns its inode, held.
// recovered is the engine's file for it, if that is open already.
func (v *Volume) enter(l link, attr hdd.Attr, recovered *blockcache.File) (*inode, error) {
	v.mu.Lock()
	in, old := v.known(l, attr), l.dir.children[l.name]
	v.mu.Unlock()
	if old != nil && old != in {
		v.vanished(l, in)
	}
	var err error
	var reopen bool
	v.update(func(dead *[]*inode) {
		if in = v.known(l, attr); in != nil && l.dir.within(in) {
			// Someone else has turned the tree inside out, or mounted it within itself.
			err = syscall.ELOOP
			return
		}
		if in == nil {
			in = v.newInode(attr)
			v.openFile(in, l, attr, recovered)
		}
		if in.pathKeyed {
			// The name may now denote another file than the one that is open.
			last := in.lastSeen
			reopen = last.ID != attr.ID || in.file != nil && (last.Size != attr.Size || last.Mtime != attr.Mtime)
			in.counted.CompareAndSwap(false, attr.Nlink > 1)
		}
		in.lastSeen = attr
		in.refs++
		v.bind(l, in, dead)
	})
	if err != nil {
		return nil, err
	}
	if reopen {
		v.descriptors.Refresh(&in.descriptor)
	}
	return in, nil
}

func (v *Volume) openFile(in *inode, l link, attr hdd.Attr, recovered *blockcache.File) {
	if !attr.IsRegular() {
		return
	}
	if in.pathKeyed {
		in.pathIdentity = identityOfNoPath()
		if path, ok := l.path(); ok {
			in.pathIdentity = identityOfPath(path)
		}
	}
	if in.file = recovered; recovered == nil {
		in.file = v.cache.Open(in.cacheIdentity(), attr, in)
	}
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
		if path, ok := in.path(); ok {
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

// List returns a directory's entries, without "." and "..".
func (v *Volume) List(dir *Node) (entries []hdd.Entry, err error) {
	in := dir.inode
	err = in.listing(func(h hdd.Handle) error {
		entries, err = h.List()
		return err
	})
	entries = slices.DeleteFunc(entries, func(e hdd.Entry) bool { return v.isGhost(link{in, e.Name}) })
	dir.searched.Store(true)
	v.mu.Lock()
	defer v.mu.Unlock()
	for i, e := range entries {
		if child := in.children[e.Name]; child != nil && (child.pathKeyed || child.identity.Volume != in.identity.Volume) {
			entries[i].Inode = child.ino
		} else {
			entries[i].Inode = inoOf(in.identity.Volume, e.Inode)
		}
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

// Scout returns a scout of backing, or nil where identities are unstable: such file
// systems may keep no listing, so that reading one ahead would read it twice.
func (v *Volume) Scout(order scout.Order) *scout.Scout {
	if v.root.pathKeyed {
		return nil
	}
	return scout.New(v.opts.Disk.Root(), order)
}

// ParentIno is the inode number of "..".
func (v *Volume) ParentIno(dir *Node) uint64 {
	v.mu.Lock()
	defer v.mu.Unlock()
	if in := dir.inode; len(in.links) > 0 {
		return in.links[0].dir.ino
	}
	return dir.inode.ino
}
