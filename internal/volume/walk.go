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

// walkBatch is how many names a walk looks up at once.
const walkBatch = 64

type visitor = func(n *Node, path string, a Attr) error

// Walk calls visit for each regular file at or below n, with its path below n. A file with several names comes once.
func (v *Volume) Walk(ctx context.Context, n *Node, visit func(n *Node, path string, a Attr) error) error {
	return walker{v, ctx, visit, false, map[uint64]bool{}}.start(n)
}

// walkAll is Walk for files of every kind, directories too.
func (v *Volume) walkAll(ctx context.Context, n *Node, visit visitor) error {
	return walker{v, ctx, visit, true, map[uint64]bool{}}.start(n)
}

type walker struct {
	*Volume
	ctx       context.Context
	visit     visitor
	everyKind bool
	linked    map[uint64]bool
}

func (w walker) start(n *Node) error {
	attr, err := w.GetAttr(n)
	if err != nil {
		return err
	}
	return w.walk(n, "", attr)
}

func (w walker) walk(n *Node, path string, attr Attr) error {
	if err := w.ctx.Err(); err != nil || w.linked[attr.Ino] {
		return err
	}
	if isLinked(&attr.Attr) {
		w.linked[attr.Ino] = true
	}
	if w.everyKind || attr.IsRegular() {
		if err := w.visit(n, path, attr); err != nil {
			return err
		}
	}
	if !attr.IsDir() {
		return nil
	}
	entries, err := w.List(n)
	if err != nil {
		return err
	}
	entries = slices.DeleteFunc(entries, func(e hdd.Entry) bool {
		return !w.everyKind && e.Type != 0 && e.Type != syscall.S_IFREG && e.Type != syscall.S_IFDIR
	})
	// Inode order is close to the order on a disk.
	slices.SortFunc(entries, func(a, b hdd.Entry) int { return cmp.Compare(a.Inode, b.Inode) })
	for batch := range slices.Chunk(entries, walkBatch) {
		if err := w.walkBatch(n, path, batch); err != nil {
			return err
		}
	}
	return nil
}

func (w walker) walkBatch(dir *Node, path string, entries []hdd.Entry) (failure error) {
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = e.Name
	}
	for i, found := range w.LookupEach(dir, names) {
		err := found.Err
		if err == nil && failure == nil {
			err = w.walk(found.Node, join(path, names[i]), found.Attr)
		}
		if found.Node != nil {
			w.Forget(found.Node, 1)
		}
		if !wentMeanwhile(err) {
			failure = cmp.Or(failure, err)
		}
	}
	return failure
}

// wentMeanwhile reports the error of a file that went while a walk was under way.
func wentMeanwhile(err error) bool { return absent(err) || errors.Is(err, blockcache.ErrStale) }
