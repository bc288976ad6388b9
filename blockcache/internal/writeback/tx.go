package writeback

import (
	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/hdd"
)

// Record is a value that the cache keeps for its caller. An empty one deletes the record.
type Record struct {
	ID    format.ID
	Value []byte
}

// Tx is changes that a crash finds all of, or none. See blockcache.Tx.
type Tx struct {
	Records                     []Record
	Moves                       map[hdd.Identity]hdd.Identity
	Unlink, Discard, Pin, Unpin *File
	NoReplay                    bool
	// Ordered has later barriers wait for the commit, as they do whenever there are Records.
	Ordered   bool
	DropClean bool
}

// Apply makes the changes, and returns their commit.
func (m *Manager) Apply(tx Tx) format.CommitNo {
	m.place.LockForChange()
	defer m.place.Unlock()
	if len(tx.Records) > 0 && !tx.NoReplay || tx.Ordered {
		m.log.Users.Touch()
	}
	for _, r := range tx.Records {
		m.log.Users.Put(r.ID, r.Value)
	}
	if tx.Unlink != nil {
		tx.Unlink.orphan()
	}
	if tx.Discard != nil {
		tx.Discard.discard()
	}
	if tx.Pin != nil {
		tx.Pin.setPinned(true)
	}
	if tx.Unpin != nil {
		tx.Unpin.setPinned(false)
	}
	if tx.Moves != nil {
		m.move(tx.Moves)
	}
	if tx.DropClean {
		for _, f := range m.files() {
			m.place.RemoveClean(&f.blocks, block.All)
		}
		m.place.Fit()
	}
	return m.log.Open()
}

// The methods below need the lock.

// move gives the blocks under one identity to another. What was cached under the other is dropped.
func (m *Manager) move(moves map[hdd.Identity]hdd.Identity) {
	t, moved := &m.table, map[hdd.Identity]*File{}
	for from, to := range moves {
		moved[to] = t.byIdentity[from]
		delete(t.byIdentity, from)
	}
	for to, f := range moved {
		if m.disuse(t.byIdentity[to]); f == nil {
			continue
		}
		if f.entry.Logged() {
			t.moved = m.log.Open()
		}
		if m.log.Crowded() && f.open == nil {
			m.disuse(f)
		} else {
			f.state.Identity, t.byIdentity[to] = to, f
			f.changed()
		}
	}
}

// discard drops all that the cache has of an open file, dirty data included. It stays open, and stale.
func (f *File) discard() {
	m, w := f.m, f.open
	f.makeStale()
	m.place.Remove(&f.blocks, block.All)
	m.place.SetPinned(&f.blocks, false)
	w.modified.evidence = nil
	w.version++
	f.state.Flags, f.state.Backed = 0, f.state.Size
	f.orphan()
	m.place.Fit()
}

func (f *File) setPinned(pinned bool) {
	if f.blocks.Pinned() != pinned {
		f.m.place.SetPinned(&f.blocks, pinned)
		f.changed()
		f.m.place.Fit()
	}
}
