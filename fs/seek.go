package fs

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/internal/volume"
)

const noMoreData = fuse.Status(syscall.ENXIO)

// Lseek must not call a range a hole while the kernel has dirty pages in it:
// cp and tar would skip them. The kernel does not send them before it asks. It
// does hold the inode's lock, so no write adds more.
func (a *adapter) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	find := func(off int64) (found int64, st fuse.Status) {
		st = a.on(in.NodeId, func(n *volume.Node) (err error) {
			found, err = a.vol.Find(n, off, int(in.Whence))
			return err
		})
		return found, st
	}
	found, st := seek(int64(in.Offset), int(in.Whence), find, func(off, length int64) { a.pull(in.NodeId, off, length) })
	out.Offset = uint64(found)
	return st
}

// seek pulls what the first answer calls a hole, and asks again. Nothing else may turn into a hole
// by the second answer: backing calls preallocated space data only while it has those pages in RAM.
func seek(off int64, whence int, find func(off int64) (int64, fuse.Status), pull func(off, length int64)) (int64, fuse.Status) {
	first, st := find(off)
	switch {
	case st == noMoreData && off >= 0:
		pull(off, toTheEnd)
		return find(off)
	case st.Ok() && whence == unix.SEEK_HOLE:
		pull(first, toTheEnd)
		off = first
	case st.Ok() && first > off:
		pull(off, first-off)
	default:
		return first, st
	}
	second, st := find(off)
	if st == noMoreData || st.Ok() && whence == unix.SEEK_DATA && second > first {
		return first, fuse.OK
	}
	return second, st
}
