package volume

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/volume/tree"
)

const (
	// walkWindow is how many names of a listing a walk puts in the disk's order. More would have it jump between too many leaves.
	walkWindow = 1 << 15
	// walkBatch is how many of those it looks up at once.
	walkBatch = 64
)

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
	for after := tree.Start; ; {
		var entries []hdd.Entry
		last := after
		if _, err := w.ReadDir(n, after, func(e DirEntry) bool {
			if after = e.Offset; w.everyKind || e.Type == 0 || e.Type == syscall.S_IFREG || e.Type == syscall.S_IFDIR {
				entries = append(entries, e.Entry)
			}
			return len(entries) < walkWindow
		}); err != nil || after == last {
			return err
		}
		slices.SortFunc(entries, inDiskOrder)
		for batch := range slices.Chunk(entries, walkBatch) {
			if err := w.walkBatch(n, path, batch); err != nil {
				return err
			}
		}
	}
}

// inDiskOrder goes by inode number, which is close to it.
func inDiskOrder(a, b hdd.Entry) int { return cmp.Compare(a.Inode, b.Inode) }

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
