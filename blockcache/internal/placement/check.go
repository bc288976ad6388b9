package placement

import (
	"fmt"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/extent"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/blockcache/internal/invariants"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

// Check compares the indexes, the log's pages and the totals with each other.
func (p *Placement) Check() error {
	var err error
	expect := func(what string, got, want int) {
		if got != want && err == nil {
			err = fmt.Errorf("%w: %s: %d, but %d by another count", format.ErrCorrupt, what, got, want)
		}
	}
	var live, dirty, kept, mapped int
	for id := range flashdev.Container(p.log.Flash.Containers) {
		k := p.log.Space.Container(id)
		expect("a container's live pages", k.Live().Count(), k.LiveCount())
		expect("a container's dirty pages", k.Dirty().Count(), k.DirtyCount())
		live, dirty = live+k.LiveCount(), dirty+k.DirtyCount()
		k.EachLive(func(key policy.Key, page int) {
			if f := p.files[key.File]; f != nil && f.index.Get(key.Block) == p.log.Space.SlotOf(k, page) && p.checkBlock(f, key.Block) == nil {
				mapped++
			}
			if p.kept.of(k).Has(page) {
				kept++
			}
		})
	}
	expect("live blocks", live, p.totals.Live)
	expect("dirty blocks", dirty, p.totals.Dirty)
	expect("blocks in the policy", kept, p.totals.Kept)
	expect("pages in the policy", p.kept.all.Count(), kept)
	expect("live pages that their file's index knows", mapped, live)
	var indexed, pinned int
	for _, f := range p.files {
		blocks := 0
		for e := range f.index.Within(block.All) {
			blocks += int(e.Count)
		}
		expect("a file's blocks", blocks, f.Len())
		if indexed += blocks; f.pinned {
			pinned += blocks
		}
	}
	expect("indexed blocks", indexed, live)
	expect("pinned blocks", pinned, p.totals.Pinned)
	return err
}

// checkBlock compares what the index, the dirty set, the page and the policy say of one block.
func (p *Placement) checkBlock(f *File, b block.No) error {
	s, dirtySlot := f.index.Get(b), extent.None
	if f.active != nil {
		dirtySlot = f.active.dirty.Get(b)
	}
	var flags pageFlags
	live := false
	if s != extent.None {
		k, page := p.log.Space.Locate(s)
		live, flags = k.Live().Has(page), p.flagsOf(k, page)
	}
	_, resident := p.audit.resident[policy.Key{File: f.id, Block: b}]
	if live != (s != extent.None) || flags.dirty != (dirtySlot != extent.None) || flags.dirty && dirtySlot != s ||
		invariants.Enabled && resident != flags.kept {
		return fmt.Errorf("%w: block %d of file %d is in slot %d and dirty in slot %d, its page has live %v and %+v, and the policy has it: %v",
			format.ErrCorrupt, b, f.id, s, dirtySlot, live, flags, resident)
	}
	return nil
}

// Scrub reads every live block, and counts those that cannot be had: the clean ones, and the dirty ones of each file.
// It is for a cache that has not been started, and needs no lock.
func (p *Placement) Scrub() (clean int, dirty map[policy.FileID]int, err error) {
	flash, space := p.log.Flash, &p.log.Space
	buffer, dirty := flash.Buffer(flash.Pages), map[policy.FileID]int{}
	for id := range flashdev.Container(flash.Containers) {
		k := space.Container(id)
		if k.LiveCount() == 0 {
			continue
		}
		unread := flash.Read(id, 0, flash.Pages, buffer)
		if err := unread.Fatal(); err != nil {
			return 0, nil, err
		}
		k.EachLive(func(key policy.Key, page int) {
			switch one := space.PagesAt(extent.Extent{Slot: space.SlotOf(k, page), Count: 1}); {
			case flash.Verify(one, block.Page(buffer, page), unread) == nil:
			case k.Dirty().Has(page):
				dirty[key.File]++
			default:
				clean++
			}
		})
	}
	return clean, dirty, nil
}
