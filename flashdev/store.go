package flashdev

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// Store holds a device's bytes. Offsets and lengths are whole pages, and a
// transfer is complete unless it returns an error. Memory from Buffer is fastest.
type Store interface {
	ReadAt(p []byte, off int64) error
	WriteAt(p []byte, off int64) error
	// Sync makes the completed writes durable.
	Sync() error
	Size() (int64, error)
	// Resize is durable, and reserves the space where the file system can.
	Resize(size int64) error
	Close() error
}

type fileStore struct {
	file   *os.File
	direct atomic.Bool
	// buffered is nil unless file was opened past the page cache.
	buffered *bufferedFile
}

// OpenFile opens a cache file, past the page cache where the file system allows
// it. Unless readOnly, it creates a missing file, for its owner alone.
func OpenFile(path string, readOnly bool) (Store, error) {
	flags := os.O_RDWR | os.O_CREATE
	if readOnly {
		flags = os.O_RDONLY
	}
	// O_NONBLOCK, so that a FIFO in the file's place cannot hang us.
	file, err := os.OpenFile(path, flags|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0o600)
	if err != nil {
		return nil, err
	}
	info, err := file.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = fmt.Errorf("cache file %s is not a regular file", path)
	}
	if err == nil && !readOnly {
		// Also for a file that exists: its creator may have been killed before this step.
		err = syncDirectory(filepath.Dir(path))
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	s := &fileStore{file: file}
	s.direct.Store(s.setFlags(unix.O_DIRECT) == nil)
	// After a failed sync the kernel may still hold, as clean, pages that never
	// reached the device. Recovery must not read those. This is only advice.
	_ = call(s.file, "fadvise", func(fd int) error { return unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED) })
	if s.direct.Load() {
		s.buffered = openBuffered(path, info)
	}
	return s, nil
}

func syncDirectory(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	err = dir.Sync()
	if errors.Is(err, unix.EINVAL) || errors.Is(err, errors.ErrUnsupported) {
		err = nil
	}
	return errors.Join(err, dir.Close())
}

// call runs a system call on the descriptor, and again if it is interrupted.
func call(file *os.File, op string, syscall func(fd int) error) error {
	conn, err := file.SyscallConn()
	if err != nil {
		return err
	}
	closed := conn.Control(func(fd uintptr) {
		for err = unix.EINTR; errors.Is(err, unix.EINTR); {
			err = syscall(int(fd))
		}
	})
	if closed != nil {
		err = closed
	}
	if err != nil {
		return &fs.PathError{Op: op, Path: file.Name(), Err: err}
	}
	return nil
}

func (s *fileStore) setFlags(flags int) error {
	return call(s.file, "fcntl", func(fd int) error {
		_, err := unix.FcntlInt(uintptr(fd), unix.F_SETFL, flags)
		return err
	})
}

// transfer gives up O_DIRECT on a file system that accepted the flag but wants
// a coarser alignment than pages.
func (s *fileStore) transfer(move func([]byte, int64) (int, error), p []byte, off int64) error {
	if off%PageSize != 0 || len(p)%PageSize != 0 {
		return fmt.Errorf("%d bytes at offset %d of %s are not whole pages: %w", len(p), off, s.file.Name(), unix.EINVAL)
	}
	direct := s.direct.Load()
	_, err := move(p, off)
	if direct && errors.Is(err, unix.EINVAL) && s.setFlags(0) == nil {
		s.direct.Store(false)
		_, err = move(p, off)
	}
	if errors.Is(err, io.EOF) {
		return &fs.PathError{Op: "read", Path: s.file.Name(), Err: io.ErrUnexpectedEOF}
	}
	return err
}

func (s *fileStore) ReadAt(p []byte, off int64) error {
	if misalignment(p) == 0 || !s.direct.Load() {
		return s.transfer(s.file.ReadAt, p, off)
	}
	bounce := bounceBuffer(len(p))
	err := s.transfer(s.file.ReadAt, bounce, off)
	copy(p, bounce)
	return err
}

func (s *fileStore) WriteAt(p []byte, off int64) error {
	if misalignment(p) != 0 && s.direct.Load() {
		bounce := bounceBuffer(len(p))
		copy(bounce, p)
		p = bounce
	}
	return s.transfer(s.file.WriteAt, p, off)
}

func bounceBuffer(size int) []byte { return Buffer((size + PageSize - 1) / PageSize)[:size] }

func (s *fileStore) Sync() error { return call(s.file, "fdatasync", unix.Fdatasync) }

func (s *fileStore) Size() (int64, error) {
	info, err := s.file.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

func (s *fileStore) Resize(size int64) error {
	old, err := s.Size()
	if err != nil {
		return err
	}
	if size > 0 {
		err := call(s.file, "fallocate", func(fd int) error { return unix.Fallocate(fd, 0, 0, size) })
		if err != nil && !errors.Is(err, errors.ErrUnsupported) {
			// A failed fallocate keeps what it got, which may be all the free space.
			return errors.Join(err, s.file.Truncate(old))
		}
	}
	if err := s.file.Truncate(size); err != nil {
		return err
	}
	return s.file.Sync()
}

func (s *fileStore) Close() error {
	if s.buffered != nil {
		s.buffered.drop(0, 0)
		_ = s.buffered.Close() // nothing was written through it
	}
	return s.file.Close()
}
