package flashlog

import (
	"bytes"
	"cmp"
	"sync"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/flashdev"
)

// scanner reads what the containers of one cache hold.
type scanner struct {
	*Flash
	cache format.CacheID
}

// found is what a container holds on flash, of its newest use.
type found struct {
	id      flashdev.Container
	epoch   format.Epoch
	batches []format.Batch
	// summarised is set if the batches come from a summary.
	summarised bool
	// unread is the error of a page that could not be read. hides is set if a header may be on such a page.
	unread error
	hides  bool
	// fatal ends the scan.
	fatal error
}

// scanAll reads so many containers at once, and hands each result to take, in the containers' order.
func (s scanner) scanAll(workers int, take func(found) error) error {
	results := make([]found, 64*workers)
	for first := 0; first < s.Containers; first += len(results) {
		results = results[:min(len(results), s.Containers-first)]
		var done sync.WaitGroup
		for w := range workers {
			done.Go(func() {
				page := flashdev.Buffer(1)
				for i := w; i < len(results); i += workers {
					results[i] = s.scan(flashdev.Container(first+i), page)
				}
			})
		}
		done.Wait()
		for _, r := range results {
			if r.fatal != nil {
				return r.fatal
			}
			if err := take(r); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s scanner) ours(stamp format.Stamp, id flashdev.Container) bool {
	return stamp.Cache == s.cache && stamp.Container == id
}

// scan reads a container's first page and summary, or all of it if the two disagree.
func (s scanner) scan(id flashdev.Container, page []byte) found {
	var first format.Stamp
	var valid, foreign bool
	if s.Device.Read(id, 0, 1, page) == nil {
		first, _, valid = format.DecodeHeader(page, s.Pages)
		foreign = valid && !s.ours(first, id) || block.IsZero(page)
	}
	summary := s.readSummary(id, page)
	if foreign || valid && summary.summarised && summary.epoch >= first.Epoch {
		return summary
	}
	r := s.readHeaders(id)
	if summary.summarised && summary.epoch >= r.epoch {
		r.epoch, r.batches, r.summarised = summary.epoch, summary.batches, true
	}
	r.unread = cmp.Or(r.unread, summary.unread)
	return r
}

func (s scanner) readSummary(id flashdev.Container, page []byte) found {
	if err := s.Device.Read(id, s.Pages-1, 1, page); err != nil {
		return found{id: id, unread: err}
	}
	stamp, count, ok := format.DecodeFooter(page, s.Pages)
	if !ok || !s.ours(stamp, id) {
		return found{id: id}
	}
	last := flashdev.Buffer(count)
	copy(block.Page(last, count-1), page)
	if count > 1 {
		if err := s.Device.Read(id, s.Pages-count, count-1, block.Pages(last, 0, count-1)); err != nil {
			return found{id: id, unread: err}
		}
	}
	batches, ok := format.DecodeSummary(last, s.Pages)
	if !ok {
		return found{id: id}
	}
	return found{id: id, epoch: stamp.Epoch, batches: batches, summarised: true}
}

// readHeaders looks at every page, so that one bad header hides no other.
func (s scanner) readHeaders(id flashdev.Container) found {
	all := flashdev.Buffer(s.Pages)
	bad := s.Read(id, 0, s.Pages, all)
	r := found{id: id, fatal: bad.Fatal()}
	for page, next := 0, 0; page < s.Pages; page++ {
		if err := bad.At(page); err != nil {
			r.unread, r.hides = err, r.hides || page == next
			continue
		}
		stamp, b, ok := format.DecodeHeader(block.Page(all, page), s.Pages)
		if !ok || !s.ours(stamp, id) || b.Page != page || stamp.Epoch < r.epoch {
			continue
		}
		if stamp.Epoch > r.epoch {
			r.epoch, r.batches = stamp.Epoch, nil
		}
		b.Records = bytes.Clone(b.Records)
		r.batches, next = append(r.batches, b), b.End()
	}
	return r
}
