package placement

import (
	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
)

// This file shares out the blocks that the policy cannot evict: those of pinned files, and the images.

// PinLimit leaves a quarter of the cache to the images, dirty data and the policy.
func (p *Placement) PinLimit() int { return p.cfg.Capacity * 3 / 4 }

// fixedLimit bounds pinned files and images together.
func (p *Placement) fixedLimit() int { return p.cfg.Capacity * 7 / 8 }

// pinRoom is how many more blocks of files can be pinned. It is negative beyond the limit.
func (p *Placement) pinRoom() int {
	return min(p.PinLimit()+p.Images(), p.fixedLimit()) - p.totals.Pinned
}

// SetImages names the file that holds the images, and pins it.
func (p *Placement) SetImages(f *File) {
	p.images = f
	p.SetPinned(f, true)
}

// Images counts the images. Totals has them among the live and the pinned blocks.
func (p *Placement) Images() int {
	if p.images == nil {
		return 0
	}
	return p.images.Len()
}

// ImageRoom is how many images there may be once so many more blocks are pinned.
func (p *Placement) ImageRoom(morePinned int) int {
	if p.log.Err() != nil {
		return 0
	}
	pinned := p.totals.Pinned - p.Images() + morePinned
	share := min(max(p.PinLimit()-pinned, p.fixedLimit()-p.PinLimit()), p.cfg.Capacity/2)
	return min(share, p.Images()+max(p.fixedLimit()-p.totals.Pinned-p.totals.Dirty, 0))
}

// StoreImage is Store for an image. It refuses a further one beyond ImageRoom.
func (p *Placement) StoreImage(b block.No, data []byte, sum uint32) bool {
	f := p.images
	if !f.Has(b) && p.Images() >= p.ImageRoom(0) {
		return false
	}
	k, page := p.log.Append(0, flashlog.Block{Key: f.Request(b, true, 0).Key, Data: data, Sum: sum}, 0)
	p.occupy(f, b, f.index.Get(b), k, page, pageFlags{})
	p.sealRequested()
	f.owner.Stored(b, false)
	return true
}
