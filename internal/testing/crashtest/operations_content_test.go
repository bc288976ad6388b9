package crashtest

import (
	"bytes"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
	"github.com/hybridfs/hybridfs/internal/volume"
)

// pattern is n bytes, none of them zero, that start with a mark of their own and differ from block to block.
func (w *worker) pattern(n int) []byte {
	mark := w.rng.IntN(255)
	p := make([]byte, n)
	for i := range p {
		p[i] = byte(1 + (mark+i/61)%255)
	}
	return p
}

// span picks a range that is aligned to blocks about half of the time.
func (w *worker) span(size int) (off, length int) {
	off = oneOf(w.rng, 0, size, w.rng.IntN(size+1), w.rng.IntN(w.fileBlocks*blockSize))
	off = min(off, w.fileBlocks*blockSize)
	if w.rng.IntN(2) == 0 {
		return off / blockSize * blockSize, (1 + w.rng.IntN(3)) * blockSize
	}
	return off, 1 + w.rng.IntN(oneOf(w.rng, 100, 2*blockSize))
}

func resized(data []byte, size int) []byte {
	fresh := make([]byte, size)
	copy(fresh, data)
	return fresh
}

// editing plans an operation that changes a file's bytes; edit gets a copy at least size long.
func (w *worker) editing(t tag, text string, size int, edit func([]byte) []byte, run func(*volume.Node) error) *operation {
	return &operation{
		text: text, needs: []tag{t}, changes: t,
		enter: func() {
			w.model.change(t, func(v *version) { v.data, v.stamped = edit(resized(v.data, max(size, len(v.data)))), true })
		},
		run: func() error { return run(w.node(t)) },
	}
}

func (w *worker) writing(t tag, off, length, chunk int) *operation {
	p := w.pattern(length)
	text := fmt.Sprintf("write %v at %d, %d bytes from %02x, by %d", t, off, length, p[0], chunk)
	edit := func(data []byte) []byte { copy(data[off:], p); return data }
	op := w.editing(t, text, off+length, edit, nil)
	write := w.volume.Write
	if w.kernelTimes {
		write, op.text = w.volume.WriteKeepingTimes, text+", keeping the times"
	}
	op.run = func() error {
		for done := 0; done < length; {
			n, err := write(w.node(t), slices.Clone(p[done:min(done+chunk, length)]), int64(off+done))
			if err != nil {
				return err
			}
			done += n
		}
		return nil
	}
	op.keepsMtime = w.kernelTimes
	return op
}

func (w *worker) planWrite() *operation {
	t, size := w.anyFile()
	if t == noFile {
		return nil
	}
	off, length := w.span(size)
	return w.writing(t, off, length, length)
}

func (w *worker) planStream() *operation {
	t, size := w.anyFile()
	if t == noFile {
		return nil
	}
	off, _ := w.span(size)
	return w.writing(t, off, 5*blockSize+w.rng.IntN(12*blockSize), oneOf(w.rng, blockSize, 3000, 4*blockSize, 32*blockSize))
}

func (w *worker) planTruncate() *operation {
	t, size := w.anyFile()
	if t == noFile {
		return nil
	}
	off, _ := w.span(size)
	edit := func(data []byte) []byte { return data[:off] }
	change := volume.Change{Size: new(int64(off))}
	if w.kernelTimes {
		change.Mtime = &hdd.Time{Sec: w.rng.Int64N(1000)}
	}
	return w.editing(t, fmt.Sprintf("truncate %v to %d", t, off), off, edit, func(node *volume.Node) error {
		_, err := w.volume.SetAttr(node, change)
		return err
	})
}

func (w *worker) planAllocate() *operation {
	t, size := w.anyFile()
	if t == noFile {
		return nil
	}
	const punch = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE
	off, length := w.span(size)
	mode, end := oneOf[uint32](w.rng, punch, punch, punch, unix.FALLOC_FL_ZERO_RANGE, 0), off+length
	if !w.supports(map[uint32]fake.Feature{punch: fake.PunchHole, unix.FALLOC_FL_ZERO_RANGE: fake.ZeroRange, 0: fake.Preallocate}[mode]) {
		return nil
	} else if mode == punch {
		end = min(end, size)
	}
	edit := func(data []byte) []byte {
		if mode != 0 {
			clear(data[min(off, end):end])
		}
		return data
	}
	text := fmt.Sprintf("fallocate %v mode %#x at %d, %d bytes", t, mode, off, length)
	return w.editing(t, text, end, edit, func(node *volume.Node) error {
		return w.volume.Allocate(node, mode, int64(off), int64(length))
	})
}

// mismatch is a wrong answer, as opposed to an error that the volume admitted to.
type mismatch struct {
	error
	file tag
}

func (w *worker) planRead() *operation {
	t, size := w.anyFile()
	if t == noFile {
		return nil
	}
	off, length := w.span(size)
	if w.rng.IntN(2) == 0 {
		off, length = 0, size+1
	}
	want := w.model.files[t].now()
	return &operation{text: fmt.Sprintf("read %v at %d, %d bytes", t, off, length), needs: []tag{t}, run: func() error {
		attr, err := w.volume.GetAttr(w.node(t))
		if err != nil {
			return err
		}
		p := bytes.Repeat([]byte{0xee}, length)
		n, err := w.volume.Read(w.node(t), p, int64(off))
		if err != nil {
			return err
		}
		if n != min(length, max(size-off, 0)) || attr.Size != int64(size) {
			return mismatch{fmt.Errorf("%v reads %d bytes and has a size of %d, not %d", t, n, attr.Size, size), t}
		}
		seen := seenFile{kind: regular, perm: attr.Mode & 0o7777, mtime: w.backing.StoredTime(attr.Mtime), data: slices.Clone(want.data)}
		if seen.xattr, err = xattrValue(w.volume.GetXattr(w.node(t), xattrName)); err != nil {
			return err
		}
		copy(seen.data[min(off, size):], p[:n])
		if err := seen.differsFrom(want); err != nil {
			return mismatch{fmt.Errorf("%v %w", t, err), t}
		}
		return nil
	}}
}
