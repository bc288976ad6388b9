package crashtest

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/hybridfs/hybridfs/hdd"
)

// tag tells the model's files apart in a recovered tree. It is kept in the low
// permission bits, the only mark that a file has from its first instant. A
// symbolic link has it as the length of its target.
type tag uint8

const (
	noFile  tag = 0
	rootTag tag = 0o355 // the low bits of 0755
	tagMask     = 0o377
)

func tagOf(attr hdd.Attr) tag {
	if attr.Mode&^0o7777 == symlink {
		return tag(attr.Size)
	}
	return tag(attr.Mode & tagMask)
}

func (t tag) target() string { return strings.Repeat("t", int(t)) }

// xattrName is the one extended attribute that the workloads use.
const xattrName = "user.note"

// version is a file's state after one operation. Its bytes are never modified.
type version struct {
	seq   int
	data  []byte
	perm  uint32
	mtime hdd.Time
	xattr string // empty if there is none
	// stamped says that the operation set the mtime from a clock, so that a
	// crash may leave any time at all.
	stamped bool
}

// file is a regular file, a directory or a symbolic link.
type file struct {
	kind uint32
	// versions runs from the last one promised to be durable to the present one.
	versions []version
	acked    int // the seq of the last operation that has returned
	// anchored says that it was promised a name, and doomed that it has been without any since.
	anchored, doomed bool
	mostLinks        int
}

func (f file) now() version { return f.versions[len(f.versions)-1] }

// place is a name in a directory.
type place struct {
	dir  tag
	name string
}

// occupant is what a place denoted at some time.
type occupant struct {
	file tag
	// since is the oldest version whose bytes the file may have if it is found here.
	since int
}

// model knows the present state of a tree, and every state that a crash may
// leave. An operation enters it before it starts, and a promise after it returns.
// Its slices are copied on write, so that a clone is cheap.
type model struct {
	files map[tag]file
	// places runs, for each, from the last occupant promised to be durable to the present one.
	places  map[place][]occupant
	seq     int
	lastTag tag
}

func newModel() *model {
	root := file{kind: directory, versions: []version{{perm: 0o755}}, anchored: true, mostLinks: 1}
	return &model{files: map[tag]file{rootTag: root}, places: map[place][]occupant{}}
}

func (m *model) clone() *model {
	return &model{files: maps.Clone(m.files), places: maps.Clone(m.places), seq: m.seq, lastTag: m.lastTag}
}

func (m *model) update(t tag, change func(*file)) {
	f := m.files[t]
	change(&f)
	m.files[t] = f
}

func (m *model) occupants(p place) []occupant {
	if history := m.places[p]; history != nil {
		return history
	}
	return []occupant{{file: noFile}}
}

func (m *model) at(p place) tag {
	history := m.occupants(p)
	return history[len(history)-1].file
}

// resolve returns the file at a path below the root.
func (m *model) resolve(path string) tag {
	t := rootTag
	for name := range strings.SplitSeq(path, "/") {
		t = m.at(place{t, name})
	}
	return t
}

// placesWhere lists, in a fixed order, the occupied places that match.
func (m *model) placesWhere(match func(place, tag) bool) []place {
	var found []place
	for p, history := range m.places {
		if t := history[len(history)-1].file; t != noFile && match(p, t) {
			found = append(found, p)
		}
	}
	slices.SortFunc(found, func(a, b place) int { return cmp.Or(cmp.Compare(a.dir, b.dir), cmp.Compare(a.name, b.name)) })
	return found
}

func (m *model) namesOf(t tag) []place {
	return m.placesWhere(func(_ place, at tag) bool { return at == t })
}

func (m *model) entriesOf(dir tag) []place {
	return m.placesWhere(func(p place, _ tag) bool { return p.dir == dir })
}

// within reports whether t is the directory dir or lies below it, by its first name.
func (m *model) within(t, dir tag) bool {
	names := m.namesOf(t)
	return t == dir || len(names) > 0 && m.within(names[0].dir, dir)
}

func (m *model) canCreate() bool { return m.lastTag+1 < rootTag }

func (m *model) reserve() tag {
	m.lastTag++
	return m.lastTag
}

func (m *model) create(t tag, p place, kind uint32) {
	m.seq++
	perm := uint32(t)
	if kind == symlink {
		perm = 0o777
	}
	m.files[t] = file{kind: kind, versions: []version{{seq: m.seq, perm: perm, stamped: true}}}
	m.bind(map[place]occupant{p: {file: t}})
}

// bind changes some places in one step.
func (m *model) bind(changes map[place]occupant) {
	var concerned []tag
	for p, o := range changes {
		concerned = append(concerned, m.at(p), o.file)
		m.places[p] = append(slices.Clip(m.occupants(p)), o)
	}
	for _, t := range concerned {
		if t != noFile {
			links := len(m.namesOf(t))
			m.update(t, func(f *file) { f.doomed, f.mostLinks = f.doomed || links == 0, max(f.mostLinks, links) })
		}
	}
}

func (m *model) change(t tag, change func(*version)) {
	m.seq++
	m.update(t, func(f *file) {
		v := f.now()
		v.seq, v.stamped = m.seq, false
		change(&v)
		f.versions = append(slices.Clip(f.versions), v)
	})
}

// acknowledge notes that the last change to a file has returned, and the mtime that it left.
func (m *model) acknowledge(t tag, mtime hdd.Time) {
	m.update(t, func(f *file) {
		f.versions = slices.Clone(f.versions)
		f.versions[len(f.versions)-1].mtime = mtime
		f.acked = f.now().seq
	})
}

// promiseVersion rules out the versions before seq.
func (m *model) promiseVersion(t tag, seq int) {
	m.update(t, func(f *file) {
		for len(f.versions) > 1 && f.versions[1].seq <= seq {
			f.versions = f.versions[1:]
		}
		if f.versions[0].seq <= seq {
			f.versions = slices.Clone(f.versions)
			f.versions[0].stamped = false
		}
	})
}

// promiseBytes rules out the bytes before seq, and says nothing of attributes.
func (m *model) promiseBytes(t tag, seq int) {
	m.update(t, func(f *file) {
		f.versions = slices.Clone(f.versions)
		for i := len(f.versions) - 2; i >= 0; i-- {
			if f.versions[i+1].seq <= seq {
				f.versions[i].data = f.versions[i+1].data
			}
		}
	})
}

// promisePlace rules out the former occupants of a place.
func (m *model) promisePlace(p place) {
	history := m.occupants(p)
	m.places[p] = history[len(history)-1:]
	m.promiseName(p.dir)
	if t := m.at(p); t != noFile {
		m.update(t, func(f *file) { f.anchored = true })
	}
}

// promiseName makes a new file's name durable, and so those of the new
// directories above it. Of several names, it is not said which.
func (m *model) promiseName(t tag) {
	if m.files[t].anchored {
		return
	}
	names := m.namesOf(t)
	if len(names) == 1 {
		m.promisePlace(names[0])
	}
	m.update(t, func(f *file) { f.anchored = len(names) > 0 })
}

// fsync promises a file's state and its name, and a directory's entries too.
// A deleted file gains nothing, even if a crash should bring it back.
func (m *model) fsync(t tag) {
	if t != rootTag && len(m.namesOf(t)) == 0 {
		return
	}
	m.promiseVersion(t, m.seq)
	m.promiseName(t)
	for p := range m.places {
		if p.dir == t {
			m.promisePlace(p)
		}
	}
}

func (m *model) fdatasync(t tag) {
	if len(m.namesOf(t)) > 0 {
		m.promiseBytes(t, m.seq)
		m.promiseName(t)
	}
}

// doubtTimes allows every file any mtime.
func (m *model) doubtTimes() {
	for t := range m.files {
		m.change(t, func(v *version) { v.stamped = true })
	}
}

// promiseAll leaves the present as the only possible state.
func (m *model) promiseAll() {
	for p, history := range m.places {
		m.places[p] = history[len(history)-1:]
	}
	for t := range m.files {
		links := len(m.namesOf(t))
		m.promiseVersion(t, m.seq)
		m.update(t, func(f *file) { f.anchored, f.doomed, f.mostLinks = true, links == 0 && t != rootTag, links })
	}
}

// adopt makes a tree that has passed judgement the present, and promises nothing new.
func (m *model) adopt(found tree) {
	changes := map[place]occupant{}
	for p := range m.places {
		if m.at(p) != found.places[p] {
			changes[p] = occupant{file: found.places[p]}
		}
	}
	m.bind(changes)
	for t, seen := range found.files {
		if now := m.files[t].now(); seen.differsFrom(now) != nil {
			m.change(t, func(v *version) { v.data, v.perm, v.mtime, v.xattr = seen.data, seen.perm, seen.mtime, seen.xattr })
		}
		m.acknowledge(t, seen.mtime)
	}
}
