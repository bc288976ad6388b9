package fs

import (
	"cmp"
	"errors"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/internal/volume"
)

func (a *adapter) openFlags() uint32 {
	if a.opts.Revalidate == 0 {
		return 0
	}
	return fuse.FOPEN_KEEP_CACHE
}

func (a *adapter) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if !a.countsOpens() {
		return fuse.ENOSYS
	}
	out.OpenFlags = a.openFlags()
	return a.on(in.NodeId, a.vol.Opened)
}

func (a *adapter) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	if a.countsOpens() {
		a.on(in.NodeId, func(n *volume.Node) error {
			a.vol.Closed(n)
			return nil
		})
	}
}

// Flush tells the kernel not to ask at every close. It still sends its dirty pages then, and reports their errors.
func (a *adapter) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status { return fuse.ENOSYS }

func (a *adapter) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	defer a.traffic.reads.Since(time.Now())
	result, buf := newReply(buf)
	var done int
	st := a.on(in.NodeId, func(n *volume.Node) (err error) {
		if done, err = a.vol.Read(n, buf, int64(in.Offset)); a.opts.Revalidate < 0 {
			err = cmp.Or(a.checkCopy(n), err)
		}
		return err
	})
	// A short reply would mean the end of the file, so an error spoils the whole read.
	if !st.Ok() {
		result.Done()
		return nil, st
	}
	a.traffic.count(in.NodeId, done, 0)
	result.keep(done)
	return result, fuse.OK
}

func (a *adapter) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	defer a.traffic.writes.Since(time.Now())
	var done int
	st := a.on(in.NodeId, func(n *volume.Node) (err error) {
		if in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
			if err := a.clearSetID(n, in.Caller); err != nil {
				return err
			}
		}
		write := a.write
		// The parts of a direct write may come in any order.
		if in.WriteFlags&fuse.WRITE_CACHE == 0 && in.Flags&(unix.O_APPEND|unix.O_DIRECT) == unix.O_APPEND && !a.has(fuse.CAP_WRITEBACK_CACHE) {
			write = a.vol.Append
		}
		// The kernel takes any reply to its own write-back for the whole of it,
		// so an error spoils the whole write.
		if done, err = write(n, data, int64(in.Offset)); err != nil {
			return err
		}
		// The kernel follows every O_SYNC or O_DSYNC write with FSYNC, except an asynchronous direct one.
		if in.WriteFlags&fuse.WRITE_CACHE == 0 && in.Flags&unix.O_DIRECT != 0 && in.Flags&unix.O_DSYNC != 0 {
			return a.barrier(n, true)
		}
		return nil
	})
	a.traffic.count(in.NodeId, 0, done)
	return uint32(done), st
}

// kernelOwnsTimes means that a change must leave mtime alone. The kernel's
// SETATTR may have come first, and there is none if its clock has not moved.
func (a *adapter) kernelOwnsTimes() bool {
	return a.has(fuse.CAP_WRITEBACK_CACHE) && !a.cuttingOff.Load()
}

func (a *adapter) write(n *volume.Node, data []byte, off int64) (int, error) {
	if a.kernelOwnsTimes() {
		return a.vol.WriteKeepingTimes(n, data, off)
	}
	return a.vol.Write(n, data, off)
}

// fsyncDataOnly marks fdatasync in FsyncIn.FsyncFlags.
const fsyncDataOnly = 1

func (a *adapter) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return a.on(in.NodeId, func(n *volume.Node) error { return a.barrier(n, in.FsyncFlags&fsyncDataOnly != 0) })
}

func (a *adapter) FsyncDir(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return a.on(in.NodeId, func(n *volume.Node) error { return a.barrier(n, false) })
}

func (a *adapter) barrier(n *volume.Node, dataOnly bool) error {
	defer a.traffic.barriers.Since(time.Now())
	if dataOnly {
		return a.vol.SyncData(n)
	}
	return a.vol.Sync(n)
}

func (a *adapter) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	return a.on(in.NodeId, func(n *volume.Node) error {
		if a.kernelOwnsTimes() {
			return a.vol.AllocateKeepingTimes(n, in.Mode, int64(in.Offset), int64(in.Length))
		}
		return a.vol.Allocate(n, in.Mode, int64(in.Offset), int64(in.Length))
	})
}

// maxCopyBytes keeps one request, which no signal can end, to seconds on a
// hard disk. Callers must expect a short copy.
const maxCopyBytes = 256 << 20

var copyBuffers = sync.Pool{New: func() any { return new([maxRequestBytes]byte) }}

// CopyFileRange finds both files up to date: the kernel sends their dirty pages first.
func (a *adapter) CopyFileRange(_ <-chan struct{}, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	buf := copyBuffers.Get().(*[maxRequestBytes]byte)
	defer copyBuffers.Put(buf)
	var done int64
	st := a.onBoth(in.NodeId, in.NodeIdOut, func(from, to *volume.Node) error {
		for want := int64(min(in.Len, maxCopyBytes)); done < want; {
			n, readErr := a.vol.Read(from, buf[:min(want-done, maxRequestBytes)], int64(in.OffIn)+done)
			if n == 0 {
				return readErr
			}
			n, writeErr := a.write(to, buf[:n], int64(in.OffOut)+done)
			done += int64(n)
			if err := errors.Join(readErr, writeErr); err != nil {
				return err
			}
		}
		return nil
	})
	if done == 0 {
		return 0, st
	}
	a.traffic.count(in.NodeId, int(done), 0)
	a.traffic.count(in.NodeIdOut, 0, int(done))
	return uint32(done), fuse.OK
}
