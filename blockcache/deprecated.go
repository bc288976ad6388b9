package blockcache

import (
	"io"

	"github.com/hybridfs/hybridfs/blockcache/internal/evidence"
	"github.com/hybridfs/hybridfs/blockcache/internal/writeback"
	"github.com/hybridfs/hybridfs/hdd"
)

// This file keeps the names of the first release that others have replaced.

// NoteID is ID.
//
// Deprecated: Use [ID].
type NoteID = ID

// Note is a Record.
//
// Deprecated: Use [Record].
type Note struct {
	ID   ID
	Text []byte
}

// Deprecated: Use [PassThrough].
func StandIn(cfg Config, disk Disk) *Cache { return PassThrough(cfg, disk) }

// Deprecated: Use [Cache.Apply].
func (c *Cache) PutNotes(unlinked *File, notes ...Note) Ticket {
	tx := writeback.Tx{Unlink: unlinked.inner(), Ordered: true}
	for _, n := range notes {
		tx.Records = append(tx.Records, writeback.Record{ID: n.ID, Value: n.Text})
	}
	return Ticket(c.files.Apply(tx))
}

// Deprecated: Use [Cache.Records].
func (c *Cache) Notes() (all []Note) {
	for _, r := range c.Records() {
		all = append(all, Note{r.ID, r.Value})
	}
	return all
}

// Deprecated: Use [Cache.NewID].
func (c *Cache) NewNoteID() ID { return c.NewID() }

// Deprecated: Use [Cache.Apply].
func (c *Cache) Orphan(f *File) { c.Apply(Tx{Unlink: f}) }

// Deprecated: Use [Cache.Apply].
func (c *Cache) Rebind(moves map[hdd.Identity]hdd.Identity) { c.Apply(Tx{Moves: moves}) }

// Deprecated: Use [Cache.Await] with [AllChanges].
func (c *Cache) Commit() error { return c.Await(AllChanges) }

// Deprecated: Use [Cache.Info].
func (c *Cache) Layout() Layout { return c.layout() }

// Deprecated: Use [Cache.Info].
func (c *Cache) Owner() []byte { return c.Info().Owner }

// Deprecated: Use [Cache.Info].
func (c *Cache) Token() string { return c.Info().Token }

// Deprecated: Use [Cache.Info].
func (c *Cache) NextToken() string { return c.Info().NextToken }

// Deprecated: Use [Cache.Info].
func (c *Cache) Findings() []string { return c.report.Findings }

// Deprecated: Use [Cache.Info].
func (c *Cache) Damage() error { return c.report.Damage }

// Deprecated: Use [Cache.Status].
func (c *Cache) Failed() bool { return c.Status().Failed }

// Deprecated: Use [Cache.Status].
func (c *Cache) Owed() int64 { return c.Status().Owed }

// Deprecated: Use [Cache.Status].
func (c *Cache) MaxNoteBytes() int { return c.Status().MaxRecordBytes }

// Deprecated: Use [Cache.Status].
func (c *Cache) NotesCrowd() bool { return c.Status().Crowded }

// Deprecated: Use [Cache.Status].
func (c *Cache) Durable(t Ticket) bool { return c.Status().Durable(t) }

// Deprecated: Use [Cache.Status].
func (c *Cache) CheckPin(bytes int64) error { return c.Status().CheckPin(bytes) }

// Deprecated: Use [Cache.AtRisk].
func (c *Cache) Stalls(limit int) []Stall {
	stalls, _ := c.AtRisk(limit)
	return stalls
}

// Deprecated: Use [Cache.AtRisk].
func (c *Cache) Losses() []Stall {
	_, losses := c.AtRisk(0)
	return losses
}

// Lease commits, so that Foreign takes a change that follows at once for ours.
//
// Deprecated: [File.ChangedByOthers] needs no such thing.
func (c *Cache) Lease() error {
	c.place.Lock()
	c.log.DateCommits()
	open := c.log.Open()
	c.place.Unlock()
	return c.place.Commit(open)
}

// WrittenSinceCrash reports whether a backing file's times are well past the last mount's last commit.
//
// Deprecated: Use [File.ChangedByOthers], which needs no clock.
func (c *Cache) WrittenSinceCrash(attr hdd.Attr) bool {
	return evidence.WrittenSince(attr, c.log.LastAlive())
}

// Foreign is ChangedByOthers by the clock alone: a change within seconds of the last commit counts as ours.
//
// Deprecated: Use [File.ChangedByOthers].
func (f *File) Foreign(attr hdd.Attr) bool {
	c := f.inner().Case()
	return evidence.ForeignByClock(c.State, attr, c.LastAlive)
}

// Deprecated: Use [File.Status].
func (f *File) ID() ID { return f.inner().Blocks().ID() }

// Deprecated: Use [File.Status].
func (f *File) Size() int64 { return f.Status().Size }

// Deprecated: Use [File.Status].
func (f *File) Pending() bool { return f.Status().Pending }

// Deprecated: Use [File.Status].
func (f *File) HoldsData() bool { return f.Status().HoldsData }

// Deprecated: Use [File.Status].
func (f *File) Pinned() bool { return f.Status().Pinned }

// Deprecated: Use [File.Status] and [File.Edits].
func (f *File) Known() (hdd.Attr, uint64) {
	generation, _ := f.Edits()
	return f.Status().Known, generation
}

// Deprecated: Use [File.SetAttr].
func (f *File) Truncate(size int64, flags WriteFlags) error {
	return f.SetAttr(Change{Size: &size}, flags)
}

// Deprecated: Use [File.SetAttr].
func (f *File) SetMtime(t hdd.Time, flags WriteFlags) error {
	return f.SetAttr(Change{Mtime: &t}, flags)
}

// Deprecated: Use [File.SetAttr].
func (f *File) SetTimesToNow() error { return f.SetAttr(Change{TimesToNow: true}, 0) }

// Deprecated: Use [File.Barrier] with [ToBacking].
func (f *File) Flush() error { return f.inner().Flush() }

// Deprecated: Use [Cache.Apply].
func (f *File) Discard() { f.inner().Manager().Apply(writeback.Tx{Discard: f.inner()}) }

// Deprecated: Use [Cache.Apply].
func (f *File) SetPinned(pinned bool) {
	tx := writeback.Tx{Unpin: f.inner()}
	if pinned {
		tx = writeback.Tx{Pin: f.inner()}
	}
	f.inner().Manager().Apply(tx)
}

// Salvage is SalvageWithGaps that only counts the bytes that the cache could not supply.
//
// Deprecated: Use [File.SalvageWithGaps].
func (f *File) Salvage(w io.WriterAt) (size, missing int64, err error) {
	size, err = f.SalvageWithGaps(w, func(_, length int64) { missing += length })
	return size, missing, err
}
