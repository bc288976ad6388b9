package workload

import (
	"bytes"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

func (w *Workload) target() target {
	if w.rand.IntN(6) == 0 {
		return target{slot: w.rand.IntN(slots)}
	}
	return target{path: w.file()}
}

// span picks a range. Ranges crowd at the start of a file, so that they
// overlap, and at block boundaries, where mistakes are made.
func (w *Workload) span() (off, length int) {
	limit := w.config.MaxFileSize
	off = w.rand.IntN(oneOf(w, 4*blockSize, limit/16, limit/2, limit))
	length = 1 + w.rand.IntN(oneOf(w, 64, blockSize, 4*blockSize, 16*blockSize, 64*blockSize, limit))
	switch w.rand.IntN(4) {
	case 0:
		off, length = off/blockSize*blockSize, (length/blockSize+1)*blockSize
	case 1:
		off = max(0, off/blockSize*blockSize+w.rand.IntN(3)-1)
	}
	return off, max(1, min(length, limit-off))
}

func (w *Workload) data(length int) []byte {
	buf := make([]byte, length)
	_, _ = w.bytes.Read(buf)
	return buf
}

func (w *Workload) read() operation {
	t, flags := w.target(), oneOf(w, 0, unix.O_DIRECT, unix.O_DIRECT)
	off, length := w.span()
	return operation{fmt.Sprintf("read %v %d+%d flags=%#o", t, off, length, flags), func(s *side) ([]byte, error) {
		return s.with(t, flags, func(fd int) ([]byte, error) { return readAt(fd, off, length) })
	}}
}

func (w *Workload) write() operation {
	off, length := w.span()
	flags := oneOf(w, 0, 0, unix.O_DIRECT)
	if w.rand.IntN(12) == 0 {
		flags |= oneOf(w, unix.O_SYNC, unix.O_DSYNC, unix.O_TRUNC)
	}
	return w.writeAt(w.target(), off, length, flags)
}

func (w *Workload) writeAt(t target, off, length, flags int) operation {
	data := w.data(length)
	return operation{fmt.Sprintf("write %v %d+%d flags=%#o", t, off, length, flags), func(s *side) ([]byte, error) {
		return s.with(t, unix.O_WRONLY|unix.O_CREAT|flags, func(fd int) ([]byte, error) {
			n, err := unix.Pwrite(fd, data, int64(off))
			return fmt.Append(nil, n), err
		})
	}}
}

func (w *Workload) appendTo() operation {
	t, data := target{path: w.file()}, w.data(1+w.rand.IntN(3*blockSize))
	return operation{fmt.Sprintf("append %v %d", t, len(data)), func(s *side) ([]byte, error) {
		return s.with(t, unix.O_WRONLY|unix.O_CREAT|unix.O_APPEND, func(fd int) ([]byte, error) {
			n, err := unix.Write(fd, data)
			return fmt.Append(nil, n), err
		})
	}}
}

func (w *Workload) truncate() operation {
	t := w.target()
	off, length := w.span()
	end := oneOf(w, off, off+length)
	return operation{fmt.Sprintf("truncate %v %d", t, end), func(s *side) ([]byte, error) {
		return s.with(t, unix.O_WRONLY, func(fd int) ([]byte, error) { return nil, unix.Ftruncate(fd, int64(end)) })
	}}
}

func (w *Workload) allocate() operation {
	const punch = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE
	t, mode := w.target(), oneOf[uint32](w, 0, unix.FALLOC_FL_KEEP_SIZE, punch, punch)
	off, length := w.span()
	return operation{fmt.Sprintf("fallocate %v %d+%d mode=%d", t, off, length, mode), func(s *side) ([]byte, error) {
		return s.with(t, unix.O_WRONLY, func(fd int) ([]byte, error) {
			return nil, unix.Fallocate(fd, mode, int64(off), int64(length))
		})
	}}
}

func (w *Workload) sync() operation {
	t := oneOf(w, w.target(), w.target(), target{path: oneOf(w, directories...)})
	return onSubject("sync", t, oneOf(w, unix.Fsync, unix.Fdatasync))
}

// dropPages empties the kernel's cache of a file, so that buffered reads reach the file system too.
func (w *Workload) dropPages() operation {
	return onSubject("drop", w.target(), func(fd int) error {
		if err := unix.SyncFileRange(fd, 0, 0, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT); err != nil {
			return err
		}
		return unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED)
	})
}

func onSubject(verb string, t target, call func(fd int) error) operation {
	return operation{fmt.Sprintf("%s %v", verb, t), func(s *side) ([]byte, error) {
		return s.with(t, unix.O_RDONLY, func(fd int) ([]byte, error) {
			if !s.tested {
				return nil, nil
			}
			return nil, call(fd)
		})
	}}
}

// mapped calls use on as much of a range as the file has.
func mapped(s *side, t target, off, length int, use func(mapping, part []byte) ([]byte, error)) ([]byte, error) {
	return s.with(t, unix.O_RDWR, func(fd int) (answer []byte, err error) {
		end, err := size(fd)
		if err != nil || end <= off {
			return nil, err
		}
		mapping, err := unix.Mmap(fd, 0, min(end, off+length), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		if err != nil {
			return nil, err
		}
		defer func() { err = errors.Join(err, unix.Munmap(mapping)) }()
		return use(mapping, mapping[off:])
	})
}

func (w *Workload) mapWrite() operation {
	t, sync := w.target(), w.rand.IntN(4) == 0
	off, length := w.span()
	data := w.data(length)
	return operation{fmt.Sprintf("mapwrite %v %d+%d msync=%t", t, off, length, sync), func(s *side) ([]byte, error) {
		return mapped(s, t, off, length, func(mapping, part []byte) ([]byte, error) {
			copy(part, data)
			if sync && s.tested {
				return nil, unix.Msync(mapping, unix.MS_SYNC)
			}
			return nil, nil
		})
	}}
}

func (w *Workload) mapRead() operation {
	t := w.target()
	off, length := w.span()
	return operation{fmt.Sprintf("mapread %v %d+%d", t, off, length), func(s *side) ([]byte, error) {
		return mapped(s, t, off, length, func(_, part []byte) ([]byte, error) { return bytes.Clone(part), nil })
	}}
}

func (w *Workload) copyRange() operation {
	from, to := w.target(), w.target()
	source, _ := w.span()
	destination, length := w.span()
	return operation{fmt.Sprintf("copy %v %d+%d from %v %d", to, destination, length, from, source), func(s *side) ([]byte, error) {
		return s.with(from, unix.O_RDONLY, func(in int) ([]byte, error) {
			return s.with(to, unix.O_WRONLY|unix.O_CREAT, func(out int) ([]byte, error) {
				inOff, outOff, left := int64(source), int64(destination), length
				for left > 0 {
					n, err := unix.CopyFileRange(in, &inOff, out, &outOff, left, 0)
					if err != nil || n == 0 {
						return fmt.Append(nil, left), err
					}
					left -= n
				}
				return nil, nil
			})
		})
	}}
}

// seek reads a file as cp --sparse does. File systems may differ in the holes
// that they report, but not in what that yields.
func (w *Workload) seek() operation {
	t := w.target()
	return operation{fmt.Sprintf("sparse-read %v", t), func(s *side) ([]byte, error) {
		return s.with(t, unix.O_RDONLY, readSparsely)
	}}
}

func readSparsely(fd int) ([]byte, error) {
	end, err := size(fd)
	if err != nil {
		return nil, err
	}
	content := make([]byte, end)
	for hole := int64(0); ; {
		data, err := unix.Seek(fd, hole, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			return content, nil
		}
		if err != nil {
			return nil, err
		}
		if hole, err = unix.Seek(fd, data, unix.SEEK_HOLE); err != nil {
			return nil, err
		}
		if hole <= data || hole > int64(end) {
			return nil, fmt.Errorf("data from %d to %d in a file of %d bytes", data, hole, end)
		}
		if _, err := unix.Pread(fd, content[data:hole], data); err != nil {
			return nil, err
		}
	}
}

// hold keeps a file open, so that it can be used after it has lost or changed its name.
func (w *Workload) hold() operation {
	name, slot := w.file(), w.rand.IntN(slots)
	return operation{fmt.Sprintf("hold %s as %v", name, target{slot: slot}), func(s *side) ([]byte, error) {
		if err := s.release(slot); err != nil {
			return nil, err
		}
		fd, err := s.open(name, unix.O_RDWR|unix.O_CREAT)
		if err == nil {
			s.held[slot] = fd
		}
		return nil, err
	}}
}
