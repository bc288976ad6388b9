package volume

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
)

// This file holds the commands that work on a file or a whole tree.

// Walk calls visit for each regular file at or below n, with its path below n. A file with several names comes once.
func (v *Volume) Walk(ctx context.Context, n *Node, visit func(n *Node, path string, a Attr) error) error {
	attr, err := v.GetAttr(n)
	if err != nil {
		return err
	}
	w := walker{v, ctx, visit, map[uint64]bool{}}
	return w.walk(n, "", attr)
}

type walker struct {
	*Volume
	ctx    context.Context
	visit  func(n *Node, path string, a Attr) error
	linked map[uint64]bool
}

func (w walker) walk(n *Node, path string, attr Attr) error {
	if err := w.ctx.Err(); err != nil {
		return err
	}
	if attr.IsRegular() && !w.linked[attr.Ino] {
		if attr.Nlink > 1 {
			w.linked[attr.Ino] = true
		}
		return w.visit(n, path, attr)
	} else if !attr.IsDir() {
		return nil
	}
	entries, err := w.List(n)
	if err != nil {
		return err
	}
	// Inode order is close to the order on a disk.
	slices.SortFunc(entries, func(a, b hdd.Entry) int { return cmp.Compare(a.Inode, b.Inode) })
	for _, e := range entries {
		if e.Type != 0 && e.Type != syscall.S_IFREG && e.Type != syscall.S_IFDIR {
			continue
		}
		child, attr, err := w.Lookup(n, e.Name)
		if err == nil {
			err = w.walk(child, join(path, e.Name), attr)
			w.Forget(child, 1)
		}
		// A file may go while the walk is under way.
		if err != nil && !absent(err) && !errors.Is(err, blockcache.ErrStale) {
			return err
		}
	}
	return nil
}

// Warm brings a file or a tree into the cache. progress is told the bytes done so far, and may be nil.
func (v *Volume) Warm(ctx context.Context, n *Node, progress func(doneBytes int64)) error {
	if err := v.loader.await(); err != nil {
		return err
	}
	var done int64
	err := v.Walk(ctx, n, func(n *Node, _ string, _ Attr) error {
		return n.inode.file.Warm(ctx, func(bytes int64) {
			if done += bytes; progress != nil {
				progress(done)
			}
		})
	})
	return cmp.Or(err, v.cache.Await(blockcache.AllChanges))
}

// Evict takes a file or a tree out of the cache, after writing it back. Pinned files stay.
func (v *Volume) Evict(ctx context.Context, n *Node) error {
	if err := v.Flush(ctx, n, nil); err != nil {
		return err
	}
	err := v.Walk(ctx, n, func(n *Node, _ string, _ Attr) error {
		n.inode.file.Evict()
		return nil
	})
	return cmp.Or(err, v.cache.Await(blockcache.AllChanges))
}

// Flush returns once a file or a tree is durable on backing. progress may be nil.
func (v *Volume) Flush(ctx context.Context, n *Node, progress func(leftBytes int64)) error {
	if err := v.loader.await(); err != nil {
		return err
	}
	err := v.cache.Drain(ctx, func(b blockcache.Backing) bool { return v.covers(n.inode, b) }, progress)
	return cmp.Or(err, v.checkpoint(), v.standingLoss(n.inode), v.cache.Await(blockcache.AllChanges))
}

func (v *Volume) covers(top *inode, file blockcache.Backing) bool {
	in, ok := file.(*inode)
	v.mu.Lock()
	defer v.mu.Unlock()
	return top == v.root || ok && in.within(top)
}

// Pin brings a file or a tree into the cache and keeps it there, along with the files that are later created in the tree.
func (v *Volume) Pin(ctx context.Context, n *Node) error {
	if err := v.loader.await(); err != nil {
		return err
	}
	var bytes int64
	err := v.Walk(ctx, n, func(n *Node, _ string, a Attr) error {
		if !n.inode.file.Status().Pinned {
			bytes += (a.Size + blockBytes - 1) / blockBytes * blockBytes
		}
		return nil
	})
	if err = cmp.Or(err, v.cache.Status().CheckPin(bytes)); err != nil {
		return err
	}
	if err := v.setPinned(ctx, n, true); err != nil {
		return err
	}
	return v.Warm(ctx, n, nil)
}

// Unpin hands a file or a tree back to the policy.
func (v *Volume) Unpin(ctx context.Context, n *Node) error {
	if err := v.loader.await(); err != nil {
		return err
	}
	return cmp.Or(v.setPinned(ctx, n, false), v.cache.Await(blockcache.AllChanges))
}

func (v *Volume) setPinned(ctx context.Context, n *Node, pinned bool) error {
	if n.inode.isDir() {
		v.pinDirectory(v.directoryIdentity(n.inode), pinned)
	}
	return v.Walk(ctx, n, func(file *Node, _ string, _ Attr) error {
		if pinned {
			v.cache.Apply(blockcache.Tx{Pin: file.inode.file})
		} else {
			v.cache.Apply(blockcache.Tx{Unpin: file.inode.file})
		}
		for _, dir := range v.directoriesBetween(file.inode, n.inode) {
			v.pinDirectory(v.directoryIdentity(dir), false)
		}
		return nil
	})
}

// directoriesBetween returns the directories above in and below top, if any directory is pinned.
func (v *Volume) directoriesBetween(in, top *inode) []*inode {
	v.mu.Lock()
	defer v.mu.Unlock()
	var dirs []*inode
	for len(v.pinned) > 0 && in != top && len(in.links) > 0 && in.links[0].dir != top && in.links[0].dir.within(top) {
		in = in.links[0].dir
		dirs = append(dirs, in)
	}
	return dirs
}

func (v *Volume) directoryIdentity(dir *inode) hdd.Identity {
	v.mu.Lock()
	defer v.mu.Unlock()
	return dir.lastingIdentity()
}

// lastingIdentity survives a remount. The caller holds Volume.mu.
func (in *inode) lastingIdentity() hdd.Identity {
	if !in.pathKeyed {
		return in.identity
	}
	path, _ := in.path()
	return identityOfPath(path)
}

func (v *Volume) pinDirectory(identity hdd.Identity, pinned bool) {
	v.mu.Lock()
	id, was := v.pinned[identity]
	note := blockcache.Record{ID: id}
	if pinned && !was {
		note = blockcache.Record{ID: v.cache.NewID(), Value: appendHead(kindPin, identity)}
		v.pinned[identity] = note.ID
	} else if !pinned {
		delete(v.pinned, identity)
	}
	v.mu.Unlock()
	if pinned != was {
		v.putNote(note)
		v.wakeCheckpoint() // to settle the cache again
	}
}

func (v *Volume) inPinnedTree(in *inode) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	for len(v.pinned) > 0 && len(in.links) > 0 {
		in = in.links[0].dir
		if _, pinned := v.pinned[in.lastingIdentity()]; pinned {
			return true
		}
	}
	return false
}
