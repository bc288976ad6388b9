package main

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/integration/internal/tree"
)

const scribbleSize = 1 << 20

// scribbler keeps a file and its copy in memory alike. Unlike a workload, it
// needs nothing that NFS, SMB or exFAT lack.
type scribbler struct {
	rand *rand.Rand
	file *os.File
	want []byte
}

func scribble(path string, seed uint64, steps int) error {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return err
	}
	s := &scribbler{rand: rand.New(rand.NewPCG(seed, 0)), file: file}
	operations := []struct {
		name  string
		apply func(off, end int) error
	}{
		{"write", s.write}, {"write", s.write}, {"write", s.write}, {"mapped write", s.writeMapped},
		{"read", s.read}, {"read", s.read}, {"uncached read", s.readUncached},
		{"truncate", s.truncate}, {"punch", s.punch}, {"fsync", s.sync}, {"reopen", s.reopen},
	}
	for step := range steps {
		op := operations[s.rand.IntN(len(operations))]
		off := s.rand.IntN(scribbleSize)
		end := off + 1 + s.rand.IntN(16<<s.rand.IntN(14))
		if err := op.apply(off, end); err != nil {
			return errors.Join(fmt.Errorf("seed %d, step %d, %s from %d to %d: %w", seed, step, op.name, off, end, err), s.file.Close())
		}
	}
	return errors.Join(s.readUncached(0, len(s.want)+1), s.file.Close())
}

func (s *scribbler) resize(size int) {
	s.want = append(s.want[:min(size, len(s.want))], make([]byte, max(0, size-len(s.want)))...)
}

// part is as much of a range as the file has.
func (s *scribbler) part(off, end int) []byte {
	return s.want[min(off, len(s.want)):min(end, len(s.want))]
}

func (s *scribbler) write(off, end int) error {
	s.resize(max(end, len(s.want)))
	copy(s.want[off:], noise(s.rand, end-off))
	_, err := s.file.WriteAt(s.want[off:end], int64(off))
	return err
}

func (s *scribbler) writeMapped(off, end int) error {
	part := s.part(off, end)
	if len(part) == 0 {
		return nil
	}
	mapping, err := unix.Mmap(int(s.file.Fd()), 0, len(s.want), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	copy(part, noise(s.rand, len(part)))
	copy(mapping[off:], part)
	return unix.Munmap(mapping)
}

func (s *scribbler) read(off, end int) error {
	got := make([]byte, end-off)
	n, err := s.file.ReadAt(got, int64(off))
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	return tree.CompareBytes(s.part(off, end), got[:n])
}

// readUncached empties the page cache first, but syncs nothing, so that dirty data is read from the daemon.
func (s *scribbler) readUncached(off, end int) error {
	fd := int(s.file.Fd())
	return errors.Join(
		unix.SyncFileRange(fd, 0, 0, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT),
		unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED),
		s.read(off, end),
	)
}

func (s *scribbler) truncate(_, end int) error {
	s.resize(end)
	return s.file.Truncate(int64(end))
}

func (s *scribbler) punch(off, end int) error {
	err := unix.Fallocate(int(s.file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, int64(off), int64(end-off))
	if errors.Is(err, unix.EOPNOTSUPP) {
		return nil
	}
	clear(s.part(off, end))
	return err
}

func (s *scribbler) sync(_, _ int) error { return s.file.Sync() }

func (s *scribbler) reopen(_, _ int) (err error) {
	if err := s.file.Close(); err != nil {
		return err
	}
	s.file, err = os.OpenFile(s.file.Name(), os.O_RDWR, 0)
	return err
}
