package crashtest

import (
	"fmt"
	"slices"

	"github.com/hybridfs/hybridfs/internal/volume"
)

// asideFile takes our version of a file in a conflict.
type asideFile struct {
	path         string
	data, synced []byte
}

func (s *session) setAside(path string) (volume.AsideFile, error) {
	f := &asideFile{path: path}
	s.note("", func() { s.aside = append(s.aside, f) })
	return f, nil
}

func (f *asideFile) WriteAt(p []byte, off int64) (int, error) {
	f.data = resized(f.data, max(len(f.data), int(off)+len(p)))
	return copy(f.data[off:], p), nil
}

func (f *asideFile) Keep(v volume.Version) (string, error) {
	f.synced = resized(f.data, int(v.Size))
	return "aside/" + f.path, nil
}

func (f *asideFile) Close() error { return nil }

func (s *session) nothingSetAside() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.aside) > 0 && !s.asideAllowed {
		return fmt.Errorf("%q was set aside, though nobody else touched it", s.aside[0].path)
	}
	return nil
}

// judgeCrash is the model's, except that after a fault a file's promised bytes may be found set aside.
func (s *session) judgeCrash(found tree) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for t, seen := range found.files {
		versions := s.model.files[t].versions
		if s.asideAllowed && seen.kind == regular && versions != nil && s.model.files[t].judge(seen, s.model.seq) != nil &&
			slices.ContainsFunc(s.aside, func(f *asideFile) bool { return judgeBytes(f.over(seen.data), versions) == nil }) {
			s.model.change(t, func(v *version) { v.data, v.stamped = seen.data, true })
		}
	}
	return s.model.judgeCrash(found)
}

// over fills the holes of a version that was set aside, which is what the cache lacked, from backing.
func (f *asideFile) over(backing []byte) []byte {
	whole := slices.Clone(f.synced)
	for i, b := range whole {
		if b == 0 {
			whole[i] = byteAt(backing, i)
		}
	}
	return whole
}
