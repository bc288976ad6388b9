package writeback

import (
	"cmp"
	"slices"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/event"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/hdd"
)

// table finds files by their identity in backing. The placement finds them by id.
type table struct {
	byIdentity map[hdd.Identity]*File
	// unused files may have nothing left worth remembering.
	unused []*File
	// moved is the last commit in which a logged file lost its identity.
	moved format.CommitNo
}

// Open returns the file that has the identity, without any block that attr shows to be out of date.
func (m *Manager) Open(identity hdd.Identity, attr hdd.Attr, backing Backing) *File {
	m.place.Lock()
	defer m.place.Unlock()
	f := m.table.byIdentity[identity]
	if f == nil {
		f = m.add(m.log.NewID(), format.FileState{Identity: identity})
	}
	idle := f.open == nil
	f.users++
	w := f.activate()
	if w.backing = backing; idle {
		w.traits = traitsOf(attr)
	}
	if idle && f.state.Base != format.FingerprintOf(attr) {
		f.reset(attr)
	}
	return f
}

// Holds reports whether a file has the identity, and is not open.
func (m *Manager) Holds(identity hdd.Identity) bool {
	m.place.Lock()
	defer m.place.Unlock()
	f := m.table.byIdentity[identity]
	return f != nil && f.open == nil
}

// Close gives back what Open or Recovered returned.
func (f *File) Close() {
	place := f.m.place
	place.Lock()
	defer place.Unlock()
	if f.users == 1 && f.orphaned {
		place.Unlock()
		f.dropClean(block.All)
		place.Lock()
	}
	f.release()
}

// Pins returns the identities of the pinned files.
func (m *Manager) Pins() (pins []hdd.Identity) {
	m.place.Lock()
	defer m.place.Unlock()
	for identity, f := range m.table.byIdentity {
		if f.blocks.Pinned() && f != m.images.file {
			pins = append(pins, identity)
		}
	}
	return pins
}

// Tidy queues the housekeeping that fits the open commit, and reports whether more is left.
func (m *Manager) Tidy() (more bool) {
	m.place.Lock()
	defer m.place.Unlock()
	t := &m.table
	for last := len(t.unused) - 1; last >= 0 && !m.log.Crowded(); last-- {
		m.dropIfUnused(t.unused[last])
		t.unused[last], t.unused = nil, t.unused[:last]
	}
	return m.sweepDue() && m.log.Sweep() || len(t.unused) > 0
}

// The methods below need the lock.

// Untidy reports whether Tidy has work.
func (m *Manager) Untidy() bool { return len(m.table.unused) > 0 || m.sweepDue() }

func (m *Manager) sweepDue() bool { return m.log.SweepDue(m.place.FileCount() + m.place.Capacity()/16) }

// LastMove is the commit after which no crash can find blocks under an identity that a Tx has taken from them.
func (m *Manager) LastMove() format.CommitNo { return m.table.moved }

func (m *Manager) add(id format.ID, state format.FileState) *File {
	f := &File{m: m, state: state}
	m.place.Add(&f.blocks, id, (*owner)(f))
	m.table.byIdentity[state.Identity] = f
	return f
}

// files returns all files in the order of their ids.
func (m *Manager) files() []*File {
	all := make([]*File, 0, m.place.FileCount())
	for blocks := range m.place.Files() {
		all = append(all, fileOf(blocks))
	}
	slices.SortFunc(all, byID)
	return all
}

func byID(a, b *File) int { return cmp.Compare(a.blocks.ID(), b.blocks.ID()) }

func (f *File) release() {
	m := f.m
	if f.users--; f.users > 0 {
		return
	}
	if f.orphaned {
		m.place.Remove(&f.blocks, block.All)
		m.place.Fit()
	} else if f.needsRound() {
		return
	}
	f.open = nil
	f.blocks.Deactivate()
	if f.blocks.Len() == 0 && !f.entry.Logged() {
		m.dropIfUnused(f)
	} else if f.blocks.Len() == 0 {
		m.table.unused = append(m.table.unused, f)
		m.log.Busy.Raise()
	}
}

// dropIfUnused forgets a file of which nothing is left.
func (m *Manager) dropIfUnused(f *File) {
	if f.open != nil || f.blocks.Len() > 0 || f.blocks.Pinned() && !f.orphaned {
		return
	}
	m.place.Forget(&f.blocks)
	m.table.unbind(f)
	m.log.Bury((*object)(f))
}

func (t *table) unbind(f *File) {
	if t.byIdentity[f.state.Identity] == f {
		delete(t.byIdentity, f.state.Identity)
	}
}

// disuse drops a file that is no longer what its identity stands for. f may be nil.
func (m *Manager) disuse(f *File) {
	if f == nil {
		return
	}
	if m.table.unbind(f); f.open == nil {
		m.place.Remove(&f.blocks, block.All)
		m.table.unused = append(m.table.unused, f)
	}
}

// orphan makes sure that neither a lookup nor recovery finds the file again.
func (f *File) orphan() {
	m := f.m
	f.orphaned = true
	m.table.unbind(f)
	m.log.Bury((*object)(f))
	if f.open != nil {
		if f.entry.Queued() {
			f.open.commits.announced = m.log.Open()
		}
		f.changed()
		m.cfg.Events.Record(event.Event{Op: event.Delete, File: f.blocks.ID()})
	}
}
