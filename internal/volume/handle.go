package volume

import (
	"errors"
	"syscall"

	"github.com/hybridfs/hybridfs/internal/volume/tree"
)

// This file finds a file by its node's number, which a file handle has kept, perhaps from an earlier mount.

// maxHandleDepth ends a search through entries that lead in a circle, as outdated ones can.
const maxHandleDepth = 1 << 14

// Resolve is Lookup by a node's number. It returns ESTALE if that leads to no file.
func (v *Volume) Resolve(id NodeID) (*Node, Attr, error) {
	if v.Node(id) == nil {
		// An NFS client would not ask again after ESTALE.
		_ = v.loader.await()
	}
	defer v.loader.enter().leave()
	in, err := v.resolve(id)
	if err != nil {
		return nil, Attr{}, err
	}
	n, attr, err := v.presentInode(in)
	if err == nil && n.id != id {
		v.forget(n, 1)
		return nil, Attr{}, syscall.ESTALE
	}
	return n, attr, err
}

// Parent is Lookup of "..".
func (v *Volume) Parent(dir *Node) (*Node, Attr, error) {
	defer v.loader.enter().leave()
	in := dir.inode
	v.mu.Lock()
	named := in == v.root || len(in.links) > 0
	if len(in.links) > 0 {
		in = in.links[0].dir
	}
	in.refs++
	v.mu.Unlock()
	if !named {
		v.release(in)
		return nil, Attr{}, syscall.ESTALE
	}
	return v.presentInode(in)
}

// presentInode is present for an inode that no lookup has just described.
func (v *Volume) presentInode(in *inode) (*Node, Attr, error) {
	attr, err := v.backingAttr(in)
	if err != nil {
		v.release(in)
		return nil, Attr{}, err
	}
	return v.present(in, attr)
}

// resolve returns the inode, held. It goes up the tree to a node that is in use, and then looks each name up.
func (v *Volume) resolve(id NodeID) (*inode, error) {
	type step struct {
		name string
		id   tree.ID
	}
	var path []step
	m, in := v.tree.Load(), v.inodeOf(id)
	for at := tree.ID(id); in == nil; in = v.inodeOf(NodeID(at)) {
		if m == nil || len(path) == maxHandleDepth {
			return nil, syscall.ESTALE
		}
		dir, name, found := m.Locate(at)
		if !found {
			return nil, syscall.ESTALE
		}
		path, at = append(path, step{name, at}), dir
	}
	for i := len(path) - 1; i >= 0; i-- {
		dir := in
		dir.entries.RLock()
		found, _, err := v.find(link{dir, path[i].name})
		dir.entries.RUnlock()
		v.release(dir)
		if errors.Is(err, syscall.ENOENT) || err == nil && found.id != path[i].id {
			v.release(found)
			err = syscall.ESTALE
		}
		if in = found; err != nil {
			return nil, err
		}
	}
	return in, nil
}

// inodeOf returns a node's inode, held, or nil if there is no such node.
func (v *Volume) inodeOf(id NodeID) *inode {
	v.mu.Lock()
	defer v.mu.Unlock()
	n := v.Node(id)
	if n == nil {
		return nil
	}
	n.inode.refs++
	return n.inode
}
