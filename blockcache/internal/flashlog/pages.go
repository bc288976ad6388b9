package flashlog

import (
	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/extent"
)

// Pages is consecutive pages of one use of a container. None of its methods needs the lock.
type Pages struct {
	Container    *Container
	use          *use
	slot         extent.Slot
	First, Count int
}

// PagesAt returns the pages of an extent. It needs no lock, but they must not be able to die during the call.
func (s *Space) PagesAt(e extent.Extent) Pages {
	k, page := s.Locate(e.Slot)
	return Pages{k, k.use.Load(), e.Slot, page, int(e.Count)}
}

// Part returns count of the pages, after the first skip.
func (p Pages) Part(skip, count int) Pages {
	return Pages{p.Container, p.use, p.slot + extent.Slot(skip), p.First + skip, count}
}

// Slot is that of the first page.
func (p Pages) Slot() extent.Slot { return p.slot }

// Use counts the times that the container had been opened in this mount. Under it, a page's bytes never change.
func (p Pages) Use() uint32 { return p.use.number }

// Reused reports whether the container has been opened again, so that what was read of it may be other blocks.
func (p Pages) Reused() bool { return p.Container.use.Load() != p.use }

// Sum is the checksum that the i-th page was written with.
func (p Pages) Sum(i int) uint32 { return p.use.sums[p.First+i] }

// OnDevice counts the pages that are not in the log's buffer. They come first.
func (p Pages) OnDevice() int { return p.before(p.use.buffer.Load()) }

func (p Pages) before(b *buffer) int {
	if b == nil {
		return p.Count
	}
	return min(max(b.start-p.First, 0), p.Count)
}

// ReadBuffered fills in the pages that are in the log's buffer, and returns the others. The caller must not hold the lock.
func (p Pages) ReadBuffered(dst []byte) Pages {
	b := p.use.buffer.Load()
	onDevice := p.before(b)
	if onDevice == p.Count || !b.hold() {
		return p
	}
	defer b.letGo()
	copy(block.Pages(dst, onDevice, p.Count-onDevice), b.pages(p.First+onDevice, p.Count-onDevice))
	return p.Part(0, onDevice)
}

// Fault is a page that could not be had. Err is nil if it was read, and has the wrong checksum.
type Fault struct {
	// Index counts from the first page that was asked for.
	Index int
	Err   error
}

// ReadPages reads pages from the device and verifies them. Nothing of it counts if they turn out to be Reused.
func (f *Flash) ReadPages(p Pages, dst []byte) (faults []Fault) {
	if f.Device.ReadAround(p.Container.id, p.First, p.Count, dst) && f.Verify(p, dst, nil) == nil {
		return nil
	}
	return f.Verify(p, dst, f.Read(p.Container.id, p.First, p.Count, dst))
}

// Verify returns the pages in src that are unread, or not what was written.
func (f *Flash) Verify(p Pages, src []byte, unread *Unread) (faults []Fault) {
	for i := range p.Count {
		if err := unread.At(p.First + i); err != nil || f.Checksum(block.Page(src, i)) != p.Sum(i) {
			faults = append(faults, Fault{i, err})
		}
	}
	return faults
}
