package workload

import (
	"cmp"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// side is one of the two directories.
type side struct {
	root   string
	held   map[int]int // descriptors by slot
	tested bool        // the reference is spared syncs and cache drops, which change no answer
	direct bool
}

// target is a file by name, or, without one, the file that is held open in a slot.
type target struct {
	path string
	slot int
}

func (t target) String() string { return cmp.Or(t.path, fmt.Sprintf("held%d", t.slot)) }

func (s *side) path(name string) string { return s.root + "/" + name }

func (s *side) open(name string, flags int) (int, error) {
	if !s.direct {
		flags &^= unix.O_DIRECT
	}
	if !s.tested {
		flags &^= unix.O_SYNC
	}
	return unix.Open(s.path(name), flags|unix.O_CLOEXEC|unix.O_NOFOLLOW, 0o644)
}

// with calls use on a descriptor of the target. The flags apply only if it has to be opened.
func (s *side) with(t target, flags int, use func(fd int) ([]byte, error)) (answer []byte, err error) {
	if t.path == "" {
		fd, ok := s.held[t.slot]
		if !ok {
			return nil, unix.EBADF
		}
		return use(fd)
	}
	fd, err := s.open(t.path, flags)
	if err != nil {
		return nil, err
	}
	defer func() { err = cmp.Or(err, unix.Close(fd)) }()
	return use(fd)
}

func (s *side) release(slot int) error {
	fd, ok := s.held[slot]
	if !ok {
		return nil
	}
	delete(s.held, slot)
	return unix.Close(fd)
}

func (s *side) closeAll() error {
	var errs []error
	for slot := range s.held {
		errs = append(errs, s.release(slot))
	}
	return errors.Join(errs...)
}

func size(fd int) (int, error) {
	var stat unix.Stat_t
	err := unix.Fstat(fd, &stat)
	return int(stat.Size), err
}

func readAt(fd, off, length int) ([]byte, error) {
	buf := make([]byte, length)
	n, err := unix.Pread(fd, buf, int64(off))
	return buf[:max(n, 0)], err
}
