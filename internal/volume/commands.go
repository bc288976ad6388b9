package volume

import (
	"cmp"
	"context"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
)

// This file holds the commands that work on a file or a whole tree.

// Warm brings a file or a tree into the cache, with its names. progress is told the bytes done so far, and may be nil.
func (v *Volume) Warm(ctx context.Context, n *Node, progress func(doneBytes int64)) error {
	var done int64
	return v.warm(ctx, n, func(in *inode) error {
		if in.file == nil {
			return nil
		}
		return in.file.Warm(ctx, func(bytes int64) {
			if done += bytes; progress != nil {
				progress(done)
			}
		})
	})
}

// WarmNames is Warm without the data. progress is told the entries done so far, and may be nil.
func (v *Volume) WarmNames(ctx context.Context, n *Node, progress func(entries int64)) error {
	var done int64
	return v.warm(ctx, n, func(*inode) error {
		if done++; progress != nil {
			progress(done)
		}
		return nil
	})
}

func (v *Volume) warm(ctx context.Context, n *Node, also func(in *inode) error) error {
	if err := v.loader.await(); err != nil {
		return err
	}
	m := v.tree.Load()
	err := v.walkAll(ctx, n, func(n *Node, _ string, _ Attr) error {
		if m.trusting {
			// A lookup that met the end of a change has left the entry unchecked.
			if _, err := v.backingAttr(n.inode); err != nil {
				return err
			}
		}
		// A file whose attributes we may not read is still worth caching.
		if err := v.learnExtras(m, n.inode, false); err != nil && !refused(err) {
			return err
		}
		return also(n.inode)
	})
	v.flushTree(m, 0)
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
	upTo := v.changes.now()
	err := v.cache.Drain(ctx, func(b blockcache.Backing) bool { return v.covers(n.inode, b) }, progress)
	if err = cmp.Or(err, v.checkpoint(), v.standingLoss(n.inode), v.cache.Await(blockcache.AllChanges)); err != nil {
		return err
	}
	// Backing can then sleep at once.
	v.prune()
	v.settleChanges(upTo)
	return v.cache.Await(blockcache.AllChanges)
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
	v.flushTree(v.tree.Load(), bytes)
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
	return v.walkAll(ctx, n, func(file *Node, _ string, _ Attr) error {
		if v.pinName(file.inode, pinned); file.inode.file == nil {
			return nil
		} else if pinned {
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
