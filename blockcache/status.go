package blockcache

import (
	"fmt"
	"maps"
	"slices"
	"syscall"

	"github.com/dustin/go-humanize"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/writeback"
	"github.com/hybridfs/hybridfs/hdd"
)

// Info is what is known of a cache once it is loaded.
type Info struct {
	Layout Layout
	// Owner is what Format or SetOwner was given.
	Owner []byte
	// Token names the log as this mount leaves it, or before Start as the last one did. NextToken is what it is after the next Start.
	Token, NextToken string
	// Findings are the flaws that Load met and worked around. Damage says what part of the log was lost, or is nil.
	Findings []string
	Damage   error
}

// Info describes the cache.
func (c *Cache) Info() Info {
	labels := c.log.Labels
	return Info{c.layout(), labels.Superblock().Owner, labels.Token(0), labels.Token(1), c.report.Findings, c.report.Damage}
}

// Status is how a cache stands at one moment. Unlike Stats, it is cheap enough for every request.
type Status struct {
	// Failed is set once the SSD is out of service.
	Failed bool
	// Owed is the bytes that write-back may still need on backing.
	Owed int64
	// MaxRecordBytes is the longest value that a commit is sure to have room for.
	MaxRecordBytes int
	// Crowded is set while records take so much of the cache that the caller should delete what it can.
	Crowded bool
	// Pinned is the bytes of pinned files, and PinLimit the most that there may be.
	Pinned, PinLimit int64
	// Moved, unless it is zero, must be awaited before an identity that Tx.Moves has taken from one
	// file is given to another, which may well have the same size and times.
	Moved   Ticket
	durable Ticket
}

// Durable reports whether Await would have had nothing to wait for.
func (s Status) Durable(t Ticket) bool { return t <= s.durable || s.Failed }

// CheckPin returns an error, with the numbers, unless so many more bytes can be pinned.
func (s Status) CheckPin(bytes int64) error {
	if need := block.Offset(block.Count(bytes)); need > s.PinLimit-s.Pinned {
		return fmt.Errorf("the pin does not fit: it needs %s, and %s of the %s that can be pinned are taken: %w",
			humanize.IBytes(uint64(need)), humanize.IBytes(uint64(s.Pinned)), humanize.IBytes(uint64(s.PinLimit)), syscall.ENOSPC)
	}
	return nil
}

// Status returns how the cache stands.
func (c *Cache) Status() Status {
	c.place.Lock()
	defer c.place.Unlock()
	totals := c.place.Totals()
	return Status{
		Failed: c.log.Err() != nil, Owed: int64(totals.Dirty) * block.Size, MaxRecordBytes: c.log.Users.MaxBytes(), Crowded: c.files.RecordsCrowd(),
		Pinned: int64(totals.Pinned-c.place.Images()) * block.Size, PinLimit: int64(c.place.PinLimit()) * block.Size,
		Moved: Ticket(c.files.LastMove()), durable: Ticket(c.log.Durable()),
	}
}

// Pins returns the identities of the pinned files.
func (c *Cache) Pins() []hdd.Identity { return c.files.Pins() }

// Stall is a file that cannot be written back, or whose writes backing has lost.
type Stall struct {
	Backing    Backing
	DirtyBytes uint64
	Err        error
}

// AtRisk returns up to limit files whose last write-back failed, and all on which a barrier would report lost writes.
func (c *Cache) AtRisk(limit int) (stalls, losses []Stall) {
	convert := func(risks []writeback.Risk) (all []Stall) {
		for _, r := range risks {
			all = append(all, Stall{backingOf(r.Backing), uint64(r.DirtyBlocks) * block.Size, r.Err})
		}
		return all
	}
	return convert(c.files.Stalls(limit)), convert(c.files.Losses())
}

// FileStatus is how a file stands at one moment.
type FileStatus struct {
	ID ID
	// Size is the size that the application sees.
	Size int64
	// Known is the size and times that the file was last seen to have in backing.
	Known hdd.Attr
	// Pending is set if the file needs write-back, or would after a crash.
	Pending bool
	// HoldsData is set if the cache has content that backing lacks.
	HoldsData bool
	// Unsaved is set if that content cannot go to backing, and could not be set aside.
	Unsaved bool
	// Unsynced is set if backing may have changes to the file that are not durable yet.
	Unsynced bool
	Pinned   bool
	// Gone is set once the file is known not to be what backing has under its identity.
	Gone bool
}

// Status returns how the file stands.
func (f *File) Status() FileStatus { return FileStatus(f.inner().Status()) }

// Overlay returns attr as the application must see it, and the generation that Edits gives.
func (f *File) Overlay(attr hdd.Attr) (shown hdd.Attr, generation uint64) {
	return f.inner().Overlay(attr)
}

// AtRest returns backing's size and mtime, if they are durable and no round can be changing them.
func (f *File) AtRest() (attr hdd.Attr, ok bool) { return f.inner().AtRest() }

// Flaw is something wrong with a cache.
type Flaw struct {
	Text string
	// File is set if dirty data of that file is lost.
	File ID
}

// Check reads every live block of a cache that was loaded but not started, and returns all that is wrong.
func (c *Cache) Check() ([]Flaw, error) {
	var flaws []Flaw
	if c.report.Damage != nil {
		flaws = append(flaws, Flaw{Text: c.report.Damage.Error()})
	}
	for _, text := range c.report.Findings {
		flaws = append(flaws, Flaw{Text: text})
	}
	if err := c.files.Check(); err != nil && c.report.Damage == nil {
		flaws = append(flaws, Flaw{Text: err.Error()})
	}
	clean, dirty, err := c.place.Scrub()
	if clean > 0 {
		flaws = append(flaws, Flaw{Text: fmt.Sprintf("%d clean blocks are unreadable or fail their checksum; they will be read from backing again", clean)})
	}
	for _, id := range slices.Sorted(maps.Keys(dirty)) {
		flaws = append(flaws, Flaw{fmt.Sprintf("%d blocks that were not yet written back are unreadable or fail their checksum", dirty[id]), id})
	}
	return flaws, err
}
