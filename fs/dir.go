package fs

import (
	"cmp"
	"slices"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/volume"
)

func (a *adapter) OpenDir(_ <-chan struct{}, _ *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if a.has(fuse.CAP_NO_OPENDIR_SUPPORT) {
		return fuse.ENOSYS
	}
	if a.timeout > 0 {
		out.OpenFlags = fuse.FOPEN_KEEP_CACHE | fuse.FOPEN_CACHE_DIR
	}
	return fuse.OK
}

// readDir offers add the entries after an offset, until it is full.
func (a *adapter) readDir(dir *volume.Node, offset uint64, add func(fuse.DirEntry) bool) error {
	if offset == 0 && a.scout != nil {
		a.scout.Listed(a.vol.Path(dir))
	}
	if offset == 0 && a.opts.Revalidate > 0 {
		a.expiries.add(uint64(dir.ID()), a.timeout, func(id uint64) { a.pull(id, 0, toTheEnd) })
	}
	entries, err := a.listings.after(dir.ID(), offset, func() ([]hdd.Entry, error) { return a.vol.List(dir) })
	if err != nil {
		return err
	}
	if offset < dotOffset {
		attr, err := a.vol.GetAttr(dir)
		if err != nil || !add(fuse.DirEntry{Name: ".", Mode: syscall.S_IFDIR, Ino: attr.Ino, Off: dotOffset}) {
			return err
		}
	}
	if offset < dotDotOffset && !add(fuse.DirEntry{Name: "..", Mode: syscall.S_IFDIR, Ino: a.vol.ParentIno(dir), Off: dotDotOffset}) {
		return nil
	}
	for _, e := range entries {
		if !add(e) {
			break
		}
	}
	return nil
}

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
			if slot != nil && e.Off > dotDotOffset && a.timeout > 0 {
				batch = append(batch, pending{e, slot})
			}
			return slot != nil
		})
		// Inode order is disk order.
		slices.SortFunc(batch, func(x, y pending) int { return cmp.Compare(x.Ino, y.Ino) })
		for _, p := range batch {
			// A name that fails goes out without attributes, and so does one that needs a lookup of its own.
			n, attr, err := a.vol.Lookup(dir, p.Name)
			if err == nil && a.vol.Drift(n) != (volume.Drift{}) {
				a.vol.Forget(n, 1)
			} else {
				_ = a.entry(p.out)(n, attr, err)
			}
		}
		return err
	})
}
