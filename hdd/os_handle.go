package hdd

import (
	"strconv"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// closedBit is set in osHandle.users by Close.
const closedBit = 1 << 30

// osHandle is a file descriptor.
type osHandle struct {
	disk   *osDisk
	fd     int
	access Access
	isDir  bool   // known unless access is ForPath
	device uint64 // likewise
	// appendOnly is set if the file could be opened for writing only with O_APPEND.
	appendOnly bool

	// users counts the calls in progress, plus one until Close. The last one
	// closes fd, so that no call can reach another file under a reused number.
	users atomic.Int32
	// birth is kept from the first Stat, since an open file's identity cannot change.
	birth   atomic.Uint64
	noAtime sync.Once
	listing sync.Mutex // guards a directory's read position
}

func (d *osDisk) newHandle(fd int, access Access) *osHandle {
	h := &osHandle{disk: d, fd: fd, access: access}
	h.users.Store(1)
	return h
}

func (h *osHandle) enter() bool {
	for {
		n := h.users.Load()
		if n&closedBit != 0 {
			return false
		}
		if h.users.CompareAndSwap(n, n+1) {
			return true
		}
	}
}

func (h *osHandle) leave() error {
	if h.users.Add(-1) != closedBit {
		return nil
	}
	return unix.Close(h.fd) // never retried: the descriptor is gone even after EINTR
}

func (h *osHandle) Close() error {
	if h.users.Or(closedBit)&closedBit != 0 {
		return callError("close", unix.EBADF)
	}
	return callError("close", h.leave())
}

// use runs call while fd is sure to stay open, and again if it is interrupted.
func (h *osHandle) use(call func() error) error {
	if !h.enter() {
		return unix.EBADF
	}
	err := uninterrupted(call)
	if closeErr := h.leave(); err == nil {
		err = closeErr
	}
	return err
}

func (h *osHandle) call(op string, call func() error) error { return callError(op, h.use(call)) }

// spareAtime keeps the cache's own reads out of the access time, where we own the file.
func (h *osHandle) spareAtime() {
	h.noAtime.Do(func() { _, _ = unix.FcntlInt(uintptr(h.fd), unix.F_SETFL, unix.O_NOATIME) })
}

func procPath(fd int) string { return procFDs + "/" + strconv.Itoa(fd) }

// reopen opens the very file that an O_PATH descriptor denotes, after checking
// that it is neither a device nor a FIFO.
func (d *osDisk) reopen(pathFD int, access Access) (*osHandle, error) {
	var st unix.Statx_t
	if err := statxType(pathFD, &st); err != nil {
		return nil, err
	}
	kind := st.Mode & unix.S_IFMT
	switch kind {
	case unix.S_IFREG, unix.S_IFDIR:
	case unix.S_IFLNK:
		return nil, unix.ELOOP
	default:
		return nil, unix.ENXIO
	}
	flags, need := unix.O_RDONLY, uint32(unix.S_IRUSR)
	if access == ForWrite {
		flags, need = unix.O_RDWR, unix.S_IRUSR|unix.S_IWUSR
	}
	appendOnly := access == ForWrite && st.Attributes&unix.STATX_ATTR_APPEND != 0
	if appendOnly {
		flags |= unix.O_APPEND
	}
	var fd int
	err := d.proc.use(func() error {
		return d.lender.try(func() (err error) {
			fd, err = openAt(d.proc.fd, strconv.Itoa(pathFD), flags, 0)
			return err
		}, need, pathFD)
	})
	if err != nil {
		return nil, err
	}
	h := d.newHandle(fd, access)
	h.isDir, h.device, h.appendOnly = kind == unix.S_IFDIR, deviceOf(&st), appendOnly
	return h, nil
}
