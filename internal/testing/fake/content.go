package fake

import (
	"math"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/hdd"
)

// maxFileSize is ext4's.
const maxFileSize = 1<<44 - pageSize

func (h *handle) ReadAt(p []byte, off int64) (done int, err error) {
	err = h.do(Call{Op: "ReadAt", Off: off, Length: int64(len(p))}, hdd.ForRead, func() error {
		if h.inode.isDir() {
			return syscall.EISDIR
		}
		if off < 0 {
			return syscall.EINVAL
		}
		c := h.inode.content
		p = p[:max(0, min(int64(len(p)), c.size-off))]
		for done < len(p) {
			at := off + int64(done)
			done += copy(p[done:], c.pages[at/pageSize].bytes()[at%pageSize:])
		}
		return nil
	})
	return done, err
}

func checkRange(off, length int64) error {
	if off < 0 || length < 0 {
		return syscall.EINVAL
	}
	if off > maxFileSize-length {
		return syscall.EFBIG
	}
	return nil
}

func (fs *fileSystem) full() bool { return fs.usedPages >= fs.Capacity/pageSize }

func (h *handle) WriteAt(p []byte, off int64) (done int, err error) {
	call := Call{Op: "WriteAt", Effect: Writes, Off: off, Length: int64(len(p))}
	call.request = &request{data: p, redo: func(h, _ *handle, p []byte) error {
		_, err := h.WriteAt(p, off)
		return err
	}}
	err = h.attempt(call, hdd.ForWrite, func(fault error) error {
		if err := checkRange(off, int64(len(p))); err != nil {
			return err
		}
		n := h.inode
		p := writable(p, fault)
		if end := off + int64(len(p)); fault != nil && end < n.content.size {
			p = p[:max(0, end-end%sectorSize-off)]
		}
		if len(p) > 0 {
			h.wroteTimes()
		}
		for done < len(p) {
			at := off + int64(done)
			old := n.content.pages[at/pageSize]
			if old == nil && h.fs.full() {
				return syscall.ENOSPC
			}
			fresh := old.copied()
			done += copy(fresh[at%pageSize:], p[done:])
			h.fs.edit(n, edit{page: fresh, index: at / pageSize})
			if end := off + int64(done); end > n.content.size {
				h.fs.edit(n, edit{size: end})
			}
		}
		return fault
	})
	return done, err
}

func (h *handle) Truncate(size int64) error {
	again := requestOf(func(h *handle) error { return h.Truncate(size) })
	return h.do(Call{Op: "Truncate", Effect: Writes, Off: size, request: again}, hdd.ForWrite, func() error {
		if err := checkRange(size, 0); err != nil {
			return err
		}
		e := truncation(min(size, h.inode.content.size))
		e.size = size
		h.layOut(e)
		return nil
	})
}

func (h *handle) layOut(e edit) {
	h.fs.edit(h.inode, e)
	h.resizedTimes()
	h.sent()
}

// Allocate reserves no space: what it adds reads and counts as a hole.
func (h *handle) Allocate(mode uint32, off, length int64) error {
	again := requestOf(func(h *handle) error { return h.Allocate(mode, off, length) })
	return h.do(Call{Op: "Allocate", Effect: Writes, Off: off, Length: length, request: again}, hdd.ForWrite, func() error {
		if length == 0 {
			return syscall.EINVAL
		}
		if err := checkRange(off, length); err != nil {
			return err
		}
		e := edit{size: h.inode.content.size}
		if mode&unix.FALLOC_FL_KEEP_SIZE == 0 {
			e.size = max(e.size, off+length)
		}
		feature, valid := allocateFeatures[mode]
		if !valid || !h.fs.Personality.Supports(feature) {
			return syscall.EOPNOTSUPP
		}
		if feature&(PunchHole|ZeroRange) != 0 {
			e.from, e.to = off, off+length
		}
		h.layOut(e)
		return nil
	})
}

func (h *handle) Find(off int64, whence int) (found int64, err error) {
	err = h.do(Call{Op: "Find", Off: off}, hdd.ForRead, func() error {
		c := h.inode.content
		if off < 0 || off >= c.size {
			return syscall.ENXIO
		}
		if !h.fs.Personality.Supports(Holes) {
			if found = off; whence == unix.SEEK_HOLE {
				found = c.size
			}
			return nil
		}
		index := off / pageSize
		if whence == unix.SEEK_HOLE {
			for c.pages[index] != nil {
				index++
			}
			found = min(max(off, index*pageSize), c.size)
			return nil
		}
		next := int64(math.MaxInt64)
		for i := range c.pages {
			if i >= index {
				next = min(next, i)
			}
		}
		if next == math.MaxInt64 {
			return syscall.ENXIO
		}
		found = max(off, next*pageSize)
		return nil
	})
	return found, err
}

func (h *handle) CheckSize(size int64) error { return checkRange(size, 0) }

// StartWriting changes nothing: any page may reach the disk at any time as it is.
func (h *handle) StartWriting() {}

func (h *handle) Prefetch(_, _ int64) {}

// DropPages uncovers what the disk holds in place of the pages that a failed sync forgot.
func (h *handle) DropPages(off, length int64) {
	h.m.mu.Lock()
	defer h.m.mu.Unlock()
	if !h.closed {
		h.inode.dropPages(off, length)
	}
}

func (n *inode) dropPages(off, length int64) {
	if !n.forgot {
		return
	}
	stored := n.syncedContent.clone()
	for _, e := range n.unsynced {
		stored.apply(e)
	}
	for index := range n.content.pages {
		if index*pageSize >= off && (length == 0 || (index+1)*pageSize <= off+length) {
			n.content.pages[index] = stored.pages[index].copied()
		}
	}
}
