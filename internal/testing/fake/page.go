package fake

import "github.com/hybridfs/hybridfs/flashdev"

const (
	pageSize   = flashdev.PageSize
	sectorSize = 512
)

// page never changes once it is stored, so machines share it. Nil is all zeros.
type page [pageSize]byte

var zeroPage page

func (p *page) bytes() []byte {
	if p == nil {
		return zeroPage[:]
	}
	return p[:]
}

func (p *page) copied() *page {
	fresh := new(page)
	if p != nil {
		*fresh = *p
	}
	return fresh
}

// torn returns old with some sectors of p.
func (p *page) torn(old *page, l luck) *page {
	mixed := old.copied()
	for at := 0; at < pageSize; at += sectorSize {
		if l.IntN(2) == 0 {
			copy(mixed[at:at+sectorSize], p.bytes()[at:])
		}
	}
	return mixed
}
