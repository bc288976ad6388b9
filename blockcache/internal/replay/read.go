package replay

import (
	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/extent"
	"github.com/hybridfs/hybridfs/blockcache/internal/placement"
	"github.com/hybridfs/hybridfs/blockcache/internal/ramtier"
)

// read goes block by block, since one block's admission may evict the next, and the policy hears of each at once. It needs the lock.
func (p *Player) read(f *file, r block.Range, warming bool) error {
	place, blocks := p.Placement, f.Blocks()
	how, run, missed := placement.Always, uint64(0), uint64(0)
	if !warming {
		how, run = placement.IfWanted, blocks.Reading(r)
	}
	// Neighbours share one I/O: hits on flash, and misses on backing.
	var hits extent.Extent
	var misses block.Range
	for b := r.From; b < r.To; b, run = b+1, run+1 {
		req, s := blocks.Request(b, false, run), blocks.Cached().Get(b)
		if s != extent.None && !warming {
			p.Totals.Hits++
			if place.PieceAt(extent.Extent{Slot: s, Count: 1}).OnDevice() > 0 {
				if hits.Slot+extent.Slot(hits.Count) != s {
					p.readFlash(hits)
					hits = extent.Extent{Slot: s}
				}
				hits.Count++
			}
			place.Touch(blocks, req, s)
		}
		if s != extent.None {
			continue
		}
		if misses.To != b {
			p.readBacking(f, misses)
			misses.From = b
		}
		misses.To, missed = b+1, missed+1
		if p.pace.refused.Has(b) {
			place.DropFills(1)
			continue
		}
		if err := place.AwaitRoom(); err != nil {
			return err
		}
		place.Store(blocks, req, nil, 0, how)
	}
	p.readFlash(hits)
	p.readBacking(f, misses)
	place.Fit()
	if warming || missed == 0 {
		return nil
	}
	p.Totals.Misses += missed
	for _, r := range place.Neighbours(blocks, r) {
		if f.size > 0 {
			r.To = min(r.To, block.Count(f.size))
		}
		if err := p.read(f, r, true); err != nil {
			return err
		}
	}
	return nil
}

// readFlash cannot fail on a device without bytes.
func (p *Player) readFlash(e extent.Extent) {
	if e.Count == 0 {
		return
	}
	pages, device := p.Log.Space.PagesAt(e), p.Log.Flash.Device
	if p.RAM == nil {
		_ = device.Read(pages.Container.ID(), pages.First, pages.Count, nil)
		return
	}
	// The model knows when each page returns.
	for i := range pages.Count {
		_ = p.RAM.Read(ramtier.Page{Slot: e.Slot + extent.Slot(i), Use: pages.Use()}, 1, nil, func(_, _ int) error {
			return device.Read(pages.Container.ID(), pages.First+i, 1, nil)
		})
	}
}

func (p *Player) readBacking(f *file, r block.Range) {
	if length := int64(r.Len()) * block.Size; length > 0 {
		p.Totals.BackingBytes += uint64(length)
		p.backing(false, f.id, block.Offset(r.From), length)
	}
}
