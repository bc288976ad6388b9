package placement

import (
	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/extent"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/blockcache/internal/ramtier"
	"github.com/hybridfs/hybridfs/policy"
)

// This file keeps the indexes, the log's pages and the policy in step.

// pageFlags are a live page's bits.
type pageFlags struct{ dirty, kept, flushing bool }

func (p *Placement) flagsOf(k *flashlog.Container, page int) pageFlags {
	return pageFlags{k.Dirty().Has(page), p.kept.of(k).Has(page), p.flushing.of(k).Has(page)}
}

// occupy makes a page that was just appended the live version of a block, in place of the one in slot old.
func (p *Placement) occupy(f *File, b block.No, old extent.Slot, k *flashlog.Container, page int, flags pageFlags) {
	if old != extent.None {
		p.vacate(f, b, old)
	}
	state := flashlog.Clean
	if flags.dirty {
		state = flashlog.Dirty
	}
	p.log.SetPage(k, page, state)
	p.enter(f, b, old, k, page, flags)
}

func (p *Placement) enter(f *File, b block.No, old extent.Slot, k *flashlog.Container, page int, flags pageFlags) {
	s := p.log.Space.SlotOf(k, page)
	f.remap(b, old, s)
	p.audit.touch(f, b)
	p.totals.Live++
	f.live++
	if f.pinned {
		p.totals.Pinned++
	}
	if flags.kept {
		p.kept.of(k).Put(page, true)
		p.totals.Kept++
	}
	if flags.dirty {
		f.Activate()
		f.active.dirty.Replace(b, extent.None, s)
		p.flushing.of(k).Put(page, flags.flushing)
		f.dirty++
		p.totals.Dirty++
	}
}

// Restore enters a block that a load has found, unless the file has it already. flushing says that a write-back may have covered it.
func (p *Placement) Restore(f *File, b block.No, k *flashlog.Container, page int, dirty, flushing bool) bool {
	if f.Has(b) {
		return false
	}
	p.enter(f, b, extent.None, k, page, pageFlags{dirty: dirty, flushing: flushing})
	return true
}

// vacate makes a live page dead. The caller replaces its entry in the file's index.
func (p *Placement) vacate(f *File, b block.No, s extent.Slot) {
	k, page := p.log.Space.Locate(s)
	if k.Dirty().Has(page) {
		p.undirty(f, b, s)
	}
	p.disown(k, page)
	if p.cfg.RAM != nil {
		p.cfg.RAM.Forget(ramtier.Page{Slot: s, Use: p.log.Space.PagesAt(extent.Extent{Slot: s}).Use()})
	}
	p.log.SetPage(k, page, flashlog.Dead)
	p.totals.Live--
	f.live--
	if f.pinned {
		p.totals.Pinned--
	}
}

func (p *Placement) undirty(f *File, b block.No, s extent.Slot) {
	f.active.dirty.Replace(b, s, extent.None)
	p.audit.touch(f, b)
	f.dirty--
	p.totals.Dirty--
}

// adopt records that the policy has taken a block that was already on flash.
func (p *Placement) adopt(key policy.Key, k *flashlog.Container, page int) {
	p.kept.of(k).Put(page, true)
	p.totals.Kept++
	p.strategy.placed(key, place(k, page), policy.Place{}, false)
}

// disown records that the policy no longer holds a page.
func (p *Placement) disown(k *flashlog.Container, page int) {
	if kept := p.kept.of(k); kept.Has(page) {
		kept.Put(page, false)
		p.totals.Kept--
	}
}

// withdraw takes a page from the policy, if that holds it.
func (p *Placement) withdraw(key policy.Key, k *flashlog.Container, page int) {
	if p.kept.of(k).Has(page) {
		p.policy.Remove(key, place(k, page))
		p.disown(k, page)
	}
}

// kill takes a block out of the cache without a word to the policy.
func (p *Placement) kill(f *File, b block.No, s extent.Slot) {
	f.remap(b, s, extent.None)
	p.audit.touch(f, b)
	if p.vacate(f, b, s); f.live == 0 {
		f.owner.Emptied()
	}
}

// remove takes a block out of the cache and the policy.
func (p *Placement) remove(f *File, b block.No) {
	if s := f.index.Get(b); s != extent.None {
		k, page := p.log.Space.Locate(s)
		p.withdraw(policy.Key{File: f.id, Block: b}, k, page)
	}
	p.drop(f, b)
}

// drop is kill for a block that may be gone.
func (p *Placement) drop(f *File, b block.No) {
	if s := f.index.Get(b); s != extent.None {
		p.kill(f, b, s)
	}
}

// Remove takes the blocks of a range out of the cache, the dirty ones too. That is no eviction.
func (p *Placement) Remove(f *File, r block.Range) { p.removeRange(f, r, true) }

// RemoveClean is Remove that leaves the dirty blocks.
func (p *Placement) RemoveClean(f *File, r block.Range) { p.removeRange(f, r, false) }

func (p *Placement) removeRange(f *File, r block.Range, dirtyToo bool) {
	for e := range f.index.Within(r) {
		k, page := p.log.Space.Locate(e.Slot)
		for i := range int(e.Count) {
			if dirtyToo || !k.Dirty().Has(page+i) {
				p.remove(f, e.Block+block.No(i))
			}
		}
	}
	p.sealRequested()
}

// MarkFlushing says whether a write-back covers the pages of an extent of a dirty set. A newer version has no mark.
func (p *Placement) MarkFlushing(e extent.Extent, covered bool) {
	k, page := p.log.Space.Locate(e.Slot)
	for i := range int(e.Count) {
		p.flushing.of(k).Put(page+i, covered)
	}
}

// CleanFlushed turns the blocks of a range clean that still have the mark, and drops those that nobody keeps.
func (p *Placement) CleanFlushed(f *File, r block.Range) {
	for e := range f.active.dirty.Within(r) {
		k, first := p.log.Space.Locate(e.Slot)
		for i := range int(e.Count) {
			b, s, page := e.Block+block.No(i), e.Slot+extent.Slot(i), first+i
			switch flags := p.flagsOf(k, page); {
			case !flags.flushing:
			case flags.kept || f.pinned && p.pinRoom() >= 0:
				p.undirty(f, b, s)
				p.log.SetPage(k, page, flashlog.Clean)
			default:
				p.kill(f, b, s)
			}
		}
	}
}

// Fault takes in a page of a piece that could not be had. A clean block becomes a miss.
// It reports whether the block is dirty, and so lost for now.
func (p *Placement) Fault(f *File, pc Piece, fault flashlog.Fault) (lost bool) {
	k, page := pc.Container, pc.First+fault.Index
	if pc.Reused() || !k.Live().Has(page) {
		return false
	}
	p.countFault(fault)
	if k.Dirty().Has(page) {
		return true
	}
	p.RemoveClean(f, block.Only(pc.Block+block.No(fault.Index)))
	return false
}

func (p *Placement) countFault(fault flashlog.Fault) {
	if fault.Err != nil {
		p.totals.Unreadable++
	} else {
		p.totals.ChecksumErrors++
	}
}
