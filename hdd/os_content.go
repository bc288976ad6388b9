package hdd

import (
	"errors"
	"io"
	"math"

	"golang.org/x/sys/unix"
)

func (h *osHandle) ReadAt(p []byte, off int64) (done int, err error) {
	err = h.call("read", func() error {
		h.spareAtime()
		for done < len(p) {
			n, err := unix.Pread(h.fd, p[done:], off+int64(done))
			if err != nil || n == 0 {
				return err
			}
			done += n
		}
		return nil
	})
	h.disk.head.transfer(h, off, done)
	return done, err
}

func (h *osHandle) WriteAt(p []byte, off int64) (done int, err error) {
	err = h.allocate("write", func() (err error) {
		if h.appendOnly {
			if done, err = h.skipPresent(p, off); err != nil {
				return err
			}
		}
		for done < len(p) {
			n, err := unix.Pwrite(h.fd, p[done:], off+int64(done))
			if err != nil {
				return err
			}
			if n == 0 {
				return unix.EIO
			}
			done += n
		}
		return nil
	})
	h.disk.head.transfer(h, off, done)
	return done, err
}

func (h *osHandle) Truncate(size int64) error {
	return h.call("truncate", func() error { return unix.Ftruncate(h.fd, size) })
}

func (h *osHandle) Allocate(mode uint32, off, length int64) error {
	return h.allocate("fallocate", func() error { return unix.Fallocate(h.fd, mode, off, length) })
}

func (h *osHandle) Find(off int64, whence int) (found int64, err error) {
	err = h.call("lseek", func() error {
		found, err = unix.Seek(h.fd, off, whence)
		return err
	})
	return found, err
}

func (h *osHandle) CheckSize(size int64) error {
	if size > h.disk.maxFileSize {
		return callError("check size", unix.EFBIG)
	}
	if size <= math.MaxInt32 { // every file system holds that much
		return nil
	}
	return h.call("check size", func() error {
		file := h
		if h.access == ForPath {
			var err error
			if file, err = h.disk.reopen(h.fd, ForRead); err != nil {
				return err
			}
			defer func() { _ = file.Close() }() // nothing was written through it
		}
		// lseek refuses an offset past the largest size that this file can have.
		_, err := unix.Seek(file.fd, size, io.SeekStart)
		if errors.Is(err, unix.EINVAL) {
			return unix.EFBIG
		}
		return err
	})
}

func (h *osHandle) StartWriting() {
	// Without a WAIT flag it leaves any write error for Sync to report.
	_ = h.use(func() error { return unix.SyncFileRange(h.fd, 0, 0, unix.SYNC_FILE_RANGE_WRITE) })
}

func (h *osHandle) Prefetch(off, length int64) {
	// Large requests are faster, but the kernel may cut each call down to its default read-ahead.
	// So each call reaches to the end of its large request, and the kernel skips what is under way.
	const large, least = 1 << 20, 128 << 10
	for done := int64(0); done < length; done += least {
		h.advise(off+done, min(large-done%large, length-done), unix.FADV_WILLNEED)
	}
}

func (h *osHandle) DropPages(off, length int64) { h.advise(off, length, unix.FADV_DONTNEED) }

func (h *osHandle) advise(off, length int64, advice int) {
	_ = h.use(func() error { return unix.Fadvise(h.fd, off, length, advice) }) // only advice
}
