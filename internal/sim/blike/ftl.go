package blike

import (
	"errors"
	"slices"

	"github.com/hybridfs/hybridfs/flashdev"
)

// address numbers the pages that the SSD offers, and page those that it has.
type (
	address int32
	page    int32
)

const (
	noAddress address = -1
	noPage    page    = -1

	// ftlReserve is the free erase blocks below which the FTL collects garbage.
	ftlReserve = 2
)

var errNoSpare = errors.New("the SSD has no spare space to collect garbage into")

// ftl maps pages one by one and collects the erase block with the fewest valid
// ones. Its copies have a frontier of their own, which keeps cold data together.
type ftl struct {
	dev       *flashdev.Device
	pages     page // in an erase block
	pageOf    []page
	addressOf []address
	valid     []page
	full      []bool
	free      flashdev.FreeList

	// host and collector are the next pages to program, or noPage.
	host, collector page
	copies          uint64
}

func newFTL(dev *flashdev.Device, geo flashdev.Geometry, addresses int) *ftl {
	f := &ftl{
		dev: dev, pages: page(geo.Pages), host: noPage, collector: noPage,
		pageOf:    slices.Repeat([]page{noPage}, addresses),
		addressOf: slices.Repeat([]address{noAddress}, geo.Containers*geo.Pages),
		valid:     make([]page, geo.Containers), full: make([]bool, geo.Containers),
	}
	for c := range geo.Containers {
		f.free.Put(flashdev.Container(c), 0)
	}
	return f
}

func (f *ftl) read(a address) error {
	p := f.pageOf[a]
	return f.dev.Read(flashdev.Container(p/f.pages), int(p%f.pages), 1, nil)
}

func (f *ftl) write(a address) error {
	f.trim(a)
	for f.free.Len() < ftlReserve {
		if err := f.collect(); err != nil {
			return err
		}
	}
	return f.program(&f.host, a)
}

func (f *ftl) trim(a address) {
	if p := f.pageOf[a]; p != noPage {
		f.pageOf[a], f.addressOf[p] = noPage, noAddress
		f.valid[p/f.pages]--
	}
}

func (f *ftl) program(frontier *page, a address) error {
	if *frontier == noPage {
		c, ok := f.free.Take()
		if !ok {
			return errNoSpare
		}
		// Erasing only when the space is needed counts erasures as the engine does.
		if f.dev.Written(c) {
			f.dev.Erase(c)
		}
		*frontier = page(c) * f.pages
	}
	p := *frontier
	c := p / f.pages
	f.pageOf[a], f.addressOf[p] = p, a
	f.valid[c]++
	if *frontier++; *frontier%f.pages == 0 {
		*frontier, f.full[c] = noPage, true
	}
	return f.dev.Program(flashdev.Container(c), int(p%f.pages), 1, nil)
}

func (f *ftl) collect() error {
	victim, least := -1, f.pages
	for c, valid := range f.valid {
		if f.full[c] && valid < least {
			victim, least = c, valid
		}
	}
	if victim < 0 {
		return errNoSpare
	}
	for _, a := range f.addressOf[page(victim)*f.pages:][:f.pages] {
		if a == noAddress {
			continue
		}
		if err := f.read(a); err != nil {
			return err
		}
		f.trim(a)
		f.copies++
		if err := f.program(&f.collector, a); err != nil {
			return err
		}
	}
	c := flashdev.Container(victim)
	f.full[c] = false
	f.free.Put(c, f.dev.Erases(c))
	return nil
}
