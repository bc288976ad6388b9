package flashdev

import (
	"os"

	"golang.org/x/sys/unix"
)

// fetchBytes is what the kernel reads for one piece of advice under its default read-ahead.
const fetchBytes = 128 << 10

// bufferedFile is a second descriptor of the cache file, without O_DIRECT.
type bufferedFile struct{ *os.File }

// openBuffered returns nil if it cannot. Only speed depends on it.
func openBuffered(path string, same os.FileInfo) *bufferedFile {
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil
	}
	if info, err := file.Stat(); err != nil || !os.SameFile(info, same) {
		_ = file.Close()
		return nil
	}
	b := &bufferedFile{file}
	b.advise(0, 0, unix.FADV_RANDOM)
	return b
}

func (b *bufferedFile) advise(off, length int64, advice int) {
	_ = call(b.File, "fadvise", func(fd int) error { return unix.Fadvise(fd, off, length, advice) })
}

func (b *bufferedFile) fetch(off, length int64) {
	for end := off + length; off < end; off += fetchBytes {
		b.advise(off, min(fetchBytes, end-off), unix.FADV_WILLNEED)
	}
}

func (b *bufferedFile) drop(off, length int64) { b.advise(off, length, unix.FADV_DONTNEED) }

func (b *bufferedFile) read(p []byte, off int64) error {
	_, err := b.ReadAt(p, off)
	return err
}
