package load

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

const (
	blockSize  = 4096
	bufferSize = 1 << 20
	filesInDir = 100
)

// fileSet is numbered files whose sizes spread evenly around a mean.
type fileSet struct {
	dir   string
	count int
	mean  int64
}

// filling returns files that take up about so many bytes.
func filling(bytes, mean int64) fileSet { return fileSet{count: int(max(1, bytes/mean)), mean: mean} }

func (s fileSet) in(dir string) fileSet {
	s.dir = dir
	return s
}

func (s fileSet) length() int { return s.count }

func (s fileSet) path(i int) string { return fmt.Sprintf("%s/%d/%d", s.dir, i/filesInDir, i) }

// size is the mean for file 0, and from a quarter to seven quarters of it for the others.
func (s fileSet) size(i int) int64 { return s.mean * int64(1+(i+3)%7) / 4 }

func (s fileSet) create(ctx context.Context) error {
	// Random bytes, so that a file system that compresses gains nothing.
	source := rand.NewChaCha8([32]byte{})
	for i := range s.count {
		if err := os.MkdirAll(filepath.Dir(s.path(i)), 0o700); err != nil {
			return err
		}
		err := use(s.path(i), os.O_WRONLY|os.O_CREATE|os.O_EXCL, func(file *os.File) error {
			for left := s.size(i); left > 0 && ctx.Err() == nil; left -= bufferSize {
				if _, err := io.CopyN(file, source, min(left, bufferSize)); err != nil {
					return err
				}
			}
			return ctx.Err()
		})
		if err != nil {
			return err
		}
	}
	if err := use(s.dir, os.O_RDONLY, func(dir *os.File) error { return unix.Syncfs(int(dir.Fd())) }); err != nil {
		return err
	}
	// Else the first reader through a mount would find them in RAM.
	for i := range s.count {
		if err := use(s.path(i), os.O_RDONLY, dropPages); err != nil {
			return err
		}
	}
	return nil
}

func use(path string, flags int, call func(*os.File) error) error {
	file, err := os.OpenFile(path, flags, 0o600)
	if err != nil {
		return err
	}
	return errors.Join(call(file), file.Close())
}

func dropPages(file *os.File) error { return unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED) }

// uncached is a file that is read past the page cache.
type uncached struct {
	*os.File
	direct bool
}

func openUncached(path string) (uncached, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECT, 0)
	if !errors.Is(err, unix.EINVAL) {
		return uncached{file, true}, err
	}
	file, err = os.Open(path)
	return uncached{file, false}, err
}

// read requires so many bytes at an aligned offset.
func (u uncached) read(buffer []byte, off int64, length int) (int, error) {
	blocks := (length + blockSize - 1) / blockSize
	n, err := unix.Pread(int(u.Fd()), buffer[:blocks*blockSize], off)
	for errors.Is(err, unix.EINTR) {
		n, err = unix.Pread(int(u.Fd()), buffer[:blocks*blockSize], off)
	}
	if err == nil && n < length {
		err = io.ErrUnexpectedEOF
	}
	if err == nil && !u.direct {
		err = dropPages(u.File)
	}
	if err != nil {
		return 0, fmt.Errorf("read %s: %w", u.Name(), err)
	}
	return n, nil
}
