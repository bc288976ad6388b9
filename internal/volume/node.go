package volume

import (
	"math/rand/v2"
	"sync/atomic"

	"github.com/hybridfs/hybridfs/hdd"
)

// NodeID numbers nodes. It is the file's ID in the tree, and so outlasts the mount. The root's is 1.
type NodeID uint64

// passingNodes start the numbers for a file that has no ID, or whose ID another node still has. None is reused.
const passingNodes NodeID = 1 << 63

// Node is a file as a caller knows it. Locks and pages belong to the node, so a file gets
// a second one only when the first cannot follow an outside change. See Drift.
type Node struct {
	id NodeID
	// birth tells the node from those that had its number before a crash, or in another cache.
	birth uint32
	inode *inode
	// refused is set once the log has told of a write that backing refused.
	refused atomic.Bool

	// Guarded by Volume.mu.
	lookups uint64
	view
	strays *strayWrites
}

// ID returns the node's number.
func (n *Node) ID() NodeID { return n.id }

// Generation goes with the ID into a file handle.
func (n *Node) Generation() uint32 { return n.birth }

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
		id, birth := NodeID(in.id), in.known.generation
		if in == v.root {
			id, birth = 1, 0
		} else if id == 0 || v.nodes[id] != nil {
			v.lastNode++
			id, birth = passingNodes+v.lastNode, rand.Uint32()
		}
		in.node = &Node{id: id, birth: birth, inode: in, view: view{generation: generation, size: shown.Size, mtime: shown.Mtime}}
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
	v.forget(n, count)
}

func (v *Volume) forget(n *Node, count uint64) {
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
		if own := in.ownCtime(); own != nil {
			attr.Ctime = own.time
		}
	}
	return Attr{attr, in.ino}, in.generations + generation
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
