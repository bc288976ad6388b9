package fake

import (
	"errors"
	"io"
	"runtime"
	"slices"
	"syscall"
)

type flashWrite struct {
	first int64
	pages []*page
}

// flash is the SSD's state.
type flash struct {
	shown, synced []*page
	unsynced      []flashWrite
	// forgot is set once shown may have pages that a failed sync has kept from the device.
	forgot bool
}

// clone leaves out the pages that a failed sync forgot.
func (f *flash) clone() *flash {
	c := &flash{shown: slices.Clone(f.synced), synced: slices.Clone(f.synced), unsynced: slices.Clone(f.unsynced)}
	for _, w := range f.unsynced {
		copy(c.shown[w.first:], w.pages)
	}
	return c
}

// afterPowerCut keeps each unsynced write whole, in part or not at all. Any
// subset in order gives every sector any of its versions, as reordering would.
func (f *flash) afterPowerCut(l luck) *flash {
	pages := slices.Clone(f.synced)
	for _, w := range f.unsynced {
		whole := l.keeps()
		if whole {
			copy(pages[w.first:], w.pages)
		}
		if whole || l.share == 0 || l.IntN(2) == 0 {
			continue
		}
		for i, p := range w.pages {
			switch at := &pages[w.first+int64(i)]; l.IntN(4) {
			case 0:
			case 1:
				*at = p.torn(*at, l)
			default:
				*at = p
			}
		}
	}
	return &flash{shown: pages, synced: slices.Clone(pages)}
}

func (f *flash) sync() {
	for _, w := range f.unsynced {
		copy(f.synced[w.first:], w.pages)
	}
	f.unsynced = nil
}

// store is a flashdev.Store. Unlike a file, it does not grow by being written.
type store struct{ m *Machine }

func (s *store) check(p []byte, off int64) error {
	if off < 0 || off%pageSize != 0 || len(p)%pageSize != 0 {
		return syscall.EINVAL
	}
	if off+int64(len(p)) > int64(len(s.m.flash.shown))*pageSize {
		return io.ErrUnexpectedEOF
	}
	return nil
}

func (s *store) ReadAt(p []byte, off int64) error {
	if err := s.m.announce(Call{Device: Flash, Op: "ReadAt", Off: off, Length: int64(len(p))}); err != nil {
		return err
	}
	s.m.mu.Lock()
	defer s.m.mu.Unlock()
	if err := s.check(p, off); err != nil {
		return err
	}
	for i := range len(p) / pageSize {
		copy(p[i*pageSize:], s.m.flash.shown[off/pageSize+int64(i)].bytes())
	}
	return nil
}

// writable is how much of p a WriteAt stores, given the fault that it meets.
func writable(p []byte, fault error) []byte {
	switch {
	case fault == nil:
		return p
	case errors.As(fault, new(Short)):
		return p[:len(p)/2]
	default:
		return nil
	}
}

func (s *store) WriteAt(p []byte, off int64) error {
	fault := s.m.announce(Call{Device: Flash, Op: "WriteAt", Effect: Writes, Off: off, Length: int64(len(p))})
	s.m.mu.Lock()
	defer s.m.mu.Unlock()
	if err := s.check(p, off); err != nil {
		return err
	}
	f, w := s.m.flash, flashWrite{first: off / pageSize}
	for chunk := range slices.Chunk(writable(p, fault), pageSize) {
		at := &f.shown[w.first+int64(len(w.pages))]
		*at = (*at).copied()
		copy((*at)[:], chunk)
		w.pages = append(w.pages, *at)
	}
	f.unsynced = append(f.unsynced, w)
	return fault
}

func (s *store) Sync() error {
	fault := s.m.announce(Call{Device: Flash, Op: "Sync", Effect: Syncs})
	defer runtime.Gosched() // lets writes slip in that this sync does not cover
	s.m.mu.Lock()
	defer s.m.mu.Unlock()
	if fault == nil {
		s.m.flash.sync()
	} else if f := s.m.flash; len(f.unsynced) > 0 {
		// Every other time the writes are gone; otherwise they may yet arrive.
		f.unsynced, f.forgot = f.unsynced[:len(f.unsynced)*(s.m.calls%2)], true
	}
	return fault
}

func (s *store) Size() (int64, error) {
	if err := s.m.announce(Call{Device: Flash, Op: "Size"}); err != nil {
		return 0, err
	}
	s.m.mu.Lock()
	defer s.m.mu.Unlock()
	return int64(len(s.m.flash.shown)) * pageSize, nil
}

func (s *store) Resize(size int64) error {
	if err := s.m.announce(Call{Device: Flash, Op: "Resize", Effect: Syncs, Length: size}); err != nil {
		return err
	}
	if size < 0 || size%pageSize != 0 {
		return syscall.EINVAL
	}
	s.m.mu.Lock()
	defer s.m.mu.Unlock()
	f := s.m.flash
	f.sync()
	for _, pages := range []*[]*page{&f.shown, &f.synced} {
		resized := make([]*page, size/pageSize)
		copy(resized, *pages)
		*pages = resized
	}
	return nil
}

func (s *store) Close() error { return nil }
