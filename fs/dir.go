package fs

import (
	"cmp"
	"slices"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hybridfs/hybridfs/internal/volume"
	"github.com/hybridfs/hybridfs/internal/volume/tree"
)

func (a *adapter) OpenDir(_ <-chan struct{}, _ *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if a.has(fuse.CAP_NO_OPENDIR_SUPPORT) {
		return fuse.ENOSYS
	}
	if a.opts.Revalidate != 0 {
		out.OpenFlags = fuse.FOPEN_KEEP_CACHE | fuse.FOPEN_CACHE_DIR
	}
	return fuse.OK
}

// Without directory handles, an offset is all that a reader has. The names' own follow these.
const (
	dotOffset    = 1
	dotDotOffset = uint64(tree.Start)
)

// readDir offers add the entries after an offset, until it is full. After an error it has offered no name.
func (a *adapter) readDir(dir *volume.Node, offset uint64, add func(fuse.DirEntry) bool) error {
	if offset < dotOffset {
		attr, err := a.vol.GetAttr(dir)
		if err != nil || !add(fuse.DirEntry{Name: ".", Mode: syscall.S_IFDIR, Ino: attr.Ino, Off: dotOffset}) {
			return err
		}
	}
	if offset < dotDotOffset && !add(fuse.DirEntry{Name: "..", Mode: syscall.S_IFDIR, Ino: a.vol.ParentIno(dir), Off: dotDotOffset}) {
		return nil
	}
	life, err := a.vol.ReadDir(dir, tree.Offset(offset), func(e volume.DirEntry) bool {
		return add(fuse.DirEntry{Name: e.Name, Mode: e.Type, Ino: e.Inode, Off: uint64(e.Offset)})
	})
	if err == nil && life >= 0 && a.opts.Revalidate != 0 {
		// The kernel takes the answer only after this returns.
		a.expiries.add(uint64(dir.ID()), max(life, leastListingLife), func(id uint64) { a.pull(id, 0, toTheEnd) })
	}
	return err
}

const leastListingLife = 50 * time.Millisecond

func (a *adapter) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return a.on(in.NodeId, func(dir *volume.Node) error { return a.readDir(dir, in.Offset, out.AddDirEntry) })
}

func (a *adapter) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	type pending struct {
		fuse.DirEntry
		out *fuse.EntryOut
	}
	return a.on(in.NodeId, func(dir *volume.Node) error {
		var batch []pending
		err := a.readDir(dir, in.Offset, func(e fuse.DirEntry) bool {
			slot := out.AddDirLookupEntry(e)
			// With no time-out the kernel would look each name up again anyway.
			if slot != nil && e.Off > dotDotOffset && a.opts.Revalidate != 0 {
				batch = append(batch, pending{e, slot})
			}
			return slot != nil
		})
		// Inode order is disk order.
		slices.SortFunc(batch, func(x, y pending) int { return cmp.Compare(x.Ino, y.Ino) })
		names := make([]string, len(batch))
		for i, p := range batch {
			names[i] = p.Name
		}
		for i, found := range a.vol.LookupEach(dir, names) {
			// A name that fails goes out without attributes, and so does one that needs a lookup of its own.
			if found.Err == nil && a.vol.Drift(found.Node) != (volume.Drift{}) {
				a.vol.Forget(found.Node, 1)
			} else {
				_ = a.entry(batch[i].out)(found.Node, found.Attr, found.Err)
			}
		}
		return err
	})
}
