package flashlog

import (
	"errors"
	"fmt"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/flashdev"
)

// ErrUnreadable marks damage that may be gone once the SSD reads again.
var ErrUnreadable = errors.New("part of the log cannot be read")

// LongStreak is how many pages must fail in a row before the whole device is suspected. Then only one page in so many is tried.
const LongStreak = 32

// Medium gives the memory for pages, and their checksums.
type Medium interface {
	// Buffer returns aligned memory. Pages in a nil buffer have no content, and so cost no copy.
	Buffer(pages int) []byte
	Checksum(page []byte) uint32
}

// Bytes is the medium of a device that stores what it is given.
type Bytes struct{}

func (Bytes) Buffer(pages int) []byte     { return flashdev.Buffer(pages) }
func (Bytes) Checksum(page []byte) uint32 { return format.Checksum(page) }

// Flash is the device that a log lies on. It keeps no state, and takes no lock.
type Flash struct {
	Medium
	flashdev.Geometry
	Device *flashdev.Device
	Store  flashdev.Store
}

// Sums fills in the checksum of each whole block of p.
func (f *Flash) Sums(sums *[block.Chunk]uint32, p []byte) {
	for i := range len(p) / block.Size {
		sums[i] = f.Checksum(block.Page(p, i))
	}
}

// Unread is the pages of a container that a read left undefined. A nil one has none.
// Unlike a page with a wrong checksum, such a page may be intact and readable later.
type Unread struct {
	pages format.Bitmap
	err   error
	// dead is set if the device reads nothing at all.
	dead bool
}

// At is nil for a page that was read.
func (u *Unread) At(page int) error {
	if u == nil || !u.pages.Has(page) {
		return nil
	}
	return u.err
}

// Fatal is nil unless the device is dead.
func (u *Unread) Fatal() error {
	if u == nil || !u.dead {
		return nil
	}
	return fmt.Errorf("the SSD answers no read: %w", u.err)
}

// Read fills p with all that the device gives, and finds the pages that are to blame for a failure.
func (f *Flash) Read(id flashdev.Container, first, count int, p []byte) *Unread {
	err := f.Device.Read(id, first, count, p)
	if err == nil {
		return nil
	}
	u := &Unread{pages: make(format.Bitmap, format.BitmapWords(f.Pages))}
	for i, streak := 0, 0; i < count; i++ {
		if count > 1 && !u.dead && (streak < LongStreak || streak%LongStreak == 0) {
			err = f.Device.Read(id, first+i, 1, block.Page(p, i))
		}
		if err == nil {
			streak = 0
			continue
		}
		u.pages.Put(first+i, true)
		u.err = err
		if streak++; streak == LongStreak {
			u.dead = !f.answers()
		}
	}
	if u.err == nil {
		return nil
	}
	return u
}

// answers reports whether the device gives any of its labels.
func (f *Flash) answers() bool {
	page := flashdev.Buffer(1)
	for label := range int64(flashdev.Labels) {
		if f.Store.ReadAt(page, label*block.Size) == nil {
			return true
		}
	}
	return false
}

func (f *Flash) writeHint(label int, page []byte, sync bool) error {
	err := f.Device.WriteLabel(label, page)
	if err == nil && sync {
		err = f.Device.Sync()
	}
	if err != nil {
		return fmt.Errorf("write to the cache: %w", err)
	}
	return nil
}
