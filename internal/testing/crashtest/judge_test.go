package crashtest

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"syscall"

	"github.com/hybridfs/hybridfs/hdd"
)

const (
	regular   = syscall.S_IFREG
	directory = syscall.S_IFDIR
	symlink   = syscall.S_IFLNK
)

// seenFile is a file as it was found.
type seenFile struct {
	kind, perm uint32
	ino        uint64
	mtime      hdd.Time
	data       []byte
	xattr      string
	nlink      int
	paths      []string
}

// tree is everything that was found, in a volume or in backing.
type tree struct {
	files  map[tag]*seenFile
	places map[place]tag
}

func (t tag) String() string {
	switch t {
	case noFile:
		return "nothing"
	case rootTag:
		return "/"
	}
	return fmt.Sprintf("#%d", uint8(t))
}

func (p place) String() string {
	if p.dir == rootTag {
		return "/" + p.name
	}
	return fmt.Sprintf("%v/%s", p.dir, p.name)
}

func (s *seenFile) differsFrom(v version) error {
	switch {
	case s.perm != v.perm:
		return fmt.Errorf("has mode %#o, not %#o", s.perm, v.perm)
	case s.xattr != v.xattr:
		return fmt.Errorf("has the attribute %q, not %q", s.xattr, v.xattr)
	case s.kind != regular:
		return nil
	case !bytes.Equal(s.data, v.data):
		return judgeBytes(s.data, []version{v})
	case s.mtime != v.mtime:
		return fmt.Errorf("has mtime %v, not %v", s.mtime, v.mtime)
	}
	return nil
}

// judgeNames checks that the names are exactly the present ones.
func (m *model) judgeNames(found tree) error {
	for p, t := range found.places {
		if m.at(p) != t {
			return fmt.Errorf("%v is %v, not %v", p, t, m.at(p))
		}
	}
	for _, p := range m.placesWhere(func(p place, _ tag) bool { return found.places[p] == noFile }) {
		return fmt.Errorf("%v is missing, and should be %v", p, m.at(p))
	}
	return nil
}

// judgePresent checks that the tree is exactly the present state.
func (m *model) judgePresent(found tree) error {
	if err := m.judgeNames(found); err != nil {
		return err
	}
	for _, t := range slices.Sorted(maps.Keys(found.files)) {
		if err := found.files[t].differsFrom(m.files[t].now()); err != nil {
			return fmt.Errorf("%v at %q %w", t, found.files[t].paths, err)
		}
	}
	return nil
}

// judgeCrash checks that the tree is one that a crash may leave.
func (m *model) judgeCrash(found tree) error {
	for p, t := range found.places {
		if m.places[p] == nil {
			return fmt.Errorf("%v is %v, but was never made", p, t)
		}
	}
	since := map[tag]int{}
	for p, history := range m.places {
		if found.files[p.dir] == nil {
			continue
		}
		t := found.places[p]
		i := slices.IndexFunc(history, func(o occupant) bool { return o.file == t })
		if i < 0 {
			return fmt.Errorf("%v is %v, but may only be one of %v", p, t, history)
		}
		since[t] = max(since[t], history[i].since)
	}
	for _, t := range slices.Sorted(maps.Keys(m.files)) {
		f, seen := m.files[t], found.files[t]
		if seen == nil && f.anchored && !f.doomed {
			return fmt.Errorf("%v was promised a name, and has none", t)
		}
		if seen == nil {
			continue
		}
		if err := f.judge(seen, since[t]); err != nil {
			return fmt.Errorf("%v at %q %w", t, seen.paths, err)
		}
	}
	return nil
}

func (o occupant) String() string { return o.file.String() }

func (f file) judge(seen *seenFile, since int) error {
	switch {
	case seen.kind != f.kind:
		return fmt.Errorf("has type %#o, not %#o", seen.kind, f.kind)
	case len(seen.paths) > max(f.mostLinks, 1):
		return fmt.Errorf("has more names than the %d it ever had", f.mostLinks)
	case !slices.ContainsFunc(f.versions, func(v version) bool { return v.perm == seen.perm }):
		return fmt.Errorf("has mode %#o, which is older than the promised %#o or was never set", seen.perm, f.versions[0].perm)
	case !slices.ContainsFunc(f.versions, func(v version) bool { return v.xattr == seen.xattr }):
		return fmt.Errorf("has the attribute %q, which is older than the promised %q or was never set", seen.xattr, f.versions[0].xattr)
	case f.kind != regular:
		return nil
	}
	versions := f.versions
	for len(versions) > 1 && versions[1].seq <= since {
		versions = versions[1:]
	}
	if err := judgeBytes(seen.data, versions); err != nil {
		if len(versions) < len(f.versions) {
			return fmt.Errorf("replaced another file, yet %w", err)
		}
		return err
	}
	if !slices.ContainsFunc(f.versions, func(v version) bool { return v.stamped || v.mtime == seen.mtime }) {
		return fmt.Errorf("has mtime %v, which is older than the promised %v or was never set", seen.mtime, f.versions[0].mtime)
	}
	return nil
}

// byteAt reads past the end as a hole, which is what it becomes when the file grows.
func byteAt(data []byte, i int) byte {
	if i < len(data) {
		return data[i]
	}
	return 0
}

func possibleByte(versions []version, i int, b byte) bool {
	return slices.ContainsFunc(versions, func(v version) bool { return byteAt(v.data, i) == b })
}

// judgeBytes checks that the size lies among those of the versions, and that each byte is from one of them.
func judgeBytes(data []byte, versions []version) error {
	least, most := len(versions[0].data), 0
	for _, v := range versions {
		least, most = min(least, len(v.data)), max(most, len(v.data))
	}
	if len(data) < least || len(data) > most {
		return fmt.Errorf("has %d bytes, not %d to %d", len(data), least, most)
	}
	const stride = 512 // only for speed
	for from := 0; from < len(data); from += stride {
		to := min(from+stride, len(data))
		if slices.ContainsFunc(versions, func(v version) bool {
			return to <= len(v.data) && bytes.Equal(v.data[from:to], data[from:to])
		}) {
			continue
		}
		for i := from; i < to; i++ {
			if !possibleByte(versions, i, data[i]) {
				var allowed []byte
				for _, v := range versions {
					allowed = append(allowed, byteAt(v.data, i))
				}
				return fmt.Errorf("has byte %d (block %d) = %02x, not one of % x", i, i/blockSize, data[i], slices.Compact(allowed))
			}
		}
	}
	return nil
}
