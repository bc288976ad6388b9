package volume

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/volume/tree"
)

// Outdated hears, with no lock held, of what a caller that keeps copies must ask for again.
type Outdated interface {
	Name(Name)
	Node(NodeID)
}

// Refresh compares a file or a tree with backing, whatever is trusted.
func (v *Volume) Refresh(ctx context.Context, n *Node, outdated Outdated) error {
	if err := v.loader.await(); err != nil {
		return err
	}
	r := refresher{v, v.tree.Load(), ctx, outdated}
	var err error
	if links := n.inode.knownLinks(); len(links) > 0 {
		v.hold(links[0].dir)
		err = r.name(links[0])
		v.release(links[0].dir)
	} else if _, err = v.look(n.inode, false); err == nil {
		err = r.inode(n.inode)
	}
	if err == nil {
		_, err = n.inode.askSpace(false)
	}
	v.flushTree(r.memory, 0)
	if wentMeanwhile(err) {
		err = nil
	}
	return cmp.Or(err, v.cache.Await(blockcache.AllChanges))
}

type refresher struct {
	volume   *Volume
	memory   *memory
	ctx      context.Context
	outdated Outdated
}

func (r refresher) name(l link) error {
	if err := r.ctx.Err(); err != nil {
		return err
	}
	v := r.volume
	l.dir.entries.RLock()
	v.mu.Lock()
	before, dirNode := l.dir.children[l.name], l.dir.node
	v.mu.Unlock()
	in, _, err := v.lookup(l)
	l.dir.entries.RUnlock()
	if dirNode != nil && (in != before || in == nil) && (err == nil || wentMeanwhile(err)) {
		r.outdated.Name(Name{dirNode.id, l.name})
	}
	if err == nil {
		err = r.inode(in)
		v.release(in)
	}
	if wentMeanwhile(err) {
		return nil
	}
	return err
}

// inode follows a look at its attributes.
func (r refresher) inode(in *inode) (err error) {
	v := r.volume
	v.update(func(*[]*inode) { in.known.extras = tree.Extras{} })
	if err := v.learnExtras(r.memory, in, false); err != nil && !refused(err) {
		return err
	}
	var list []tree.Name
	if in.isDir() {
		in.entries.RLock()
		v.readings.drop(in)
		list, err = v.listBacking(in, false)
		in.entries.RUnlock()
	}
	v.mu.Lock()
	node, unlisted := in.node, maps.Clone(in.children)
	v.mu.Unlock()
	if node != nil {
		r.outdated.Node(node.id)
	}
	for window := range slices.Chunk(list, walkWindow) {
		slices.SortFunc(window, func(a, b tree.Name) int { return inDiskOrder(a.Entry, b.Entry) })
	}
	for i := 0; i < len(list) && err == nil; i++ {
		delete(unlisted, list[i].Name)
		err = r.name(link{in, list[i].Name})
	}
	for name := range unlisted {
		if err == nil {
			err = r.name(link{in, name})
		}
	}
	return err
}
