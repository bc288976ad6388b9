// Package sparse finds and copies the parts of files that hold data. It keeps no state.
package sparse

import (
	"bytes"
	"errors"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/internal/base/span"
)

const (
	blockSize = 4 << 10
	chunkSize = 1 << 20
)

// Append adds [from, to), which starts no earlier than any span of the set. Unlike
// Add it reuses the set, so that building a long one takes linear time.
func Append(s span.Set, from, to int64) span.Set {
	switch last := len(s) - 1; {
	case from >= to:
	case last >= 0 && from <= s[last].To:
		s[last].To = max(s[last].To, to)
	default:
		s = append(s, span.Span{From: from, To: to})
	}
	return s
}

// Gaps returns the part of [0, size) that a set leaves out.
func Gaps(s span.Set, size int64) (gaps span.Set) {
	var from int64
	for _, r := range s {
		gaps, from = Append(gaps, from, min(r.From, size)), r.To
	}
	return Append(gaps, from, size)
}

// Common returns what is in both sets.
func Common(a, b span.Set) (both span.Set) {
	for len(a) > 0 && len(b) > 0 {
		both = Append(both, max(a[0].From, b[0].From), min(a[0].To, b[0].To))
		if a[0].To < b[0].To {
			a = a[1:]
		} else {
			b = b[1:]
		}
	}
	return both
}

// Data returns the part of [0, size) that is not known to be a hole.
func Data(file *os.File, size int64) (data span.Set) {
	for off := int64(0); off < size; {
		from, err := file.Seek(off, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			break
		}
		to, errHole := file.Seek(from, unix.SEEK_HOLE)
		if err != nil || errHole != nil || from < off || to <= from {
			return Append(data, off, size)
		}
		data, off = Append(data, from, min(to, size)), to
	}
	return data
}

// NonZero returns the 4 KiB blocks of [0, size) that hold anything but zeros.
func NonZero(file *os.File, size int64) (found span.Set, err error) {
	var blocks span.Set
	for _, r := range Data(file, size) {
		blocks = Append(blocks, r.From&^(blockSize-1), min((r.To+blockSize-1)&^(blockSize-1), size))
	}
	zeros := make([]byte, blockSize)
	err = eachChunk(file, blocks, func(p []byte, off int64) error {
		for ; len(p) > 0; p, off = p[min(len(p), blockSize):], off+blockSize {
			if n := min(len(p), blockSize); !bytes.Equal(p[:n], zeros[:n]) {
				found = Append(found, off, off+int64(n))
			}
		}
		return nil
	})
	return found, err
}

// Copy copies ranges to the same offsets. progress, unless nil, hears of the bytes done and their total.
func Copy(to io.WriterAt, from io.ReaderAt, ranges span.Set, progress func(done, total int64)) error {
	done, total := int64(0), ranges.Bytes()
	return eachChunk(from, ranges, func(p []byte, off int64) error {
		_, err := to.WriteAt(p, off)
		if done += int64(len(p)); progress != nil {
			progress(done, total)
		}
		return err
	})
}

func eachChunk(from io.ReaderAt, ranges span.Set, use func(p []byte, off int64) error) error {
	buffer := make([]byte, chunkSize)
	for _, r := range ranges {
		for off := r.From; off < r.To; off += chunkSize {
			p := buffer[:min(r.To-off, chunkSize)]
			if _, err := from.ReadAt(p, off); errors.Is(err, io.EOF) {
				return errors.New("the file shrank while it was being read")
			} else if err != nil {
				return err
			}
			if err := use(p, off); err != nil {
				return err
			}
		}
	}
	return nil
}
