package blockcache

import (
	"cmp"
	"sync"

	"github.com/hybridfs/hybridfs/flashdev"
)

// scanners is how many containers are read at once, to keep the device's channels busy.
const scanners = 16

// found is what a container holds on flash, of its newest use.
type found struct {
	id      flashdev.Container
	epoch   epoch
	batches []batch
	// summarised is set if the batches come from a summary.
	summarised bool
	// unread is the error of a page that could not be read. hides is set if a header may be on such a page.
	unread error
	hides  bool
	// fatal ends the scan.
	fatal error
}

// scanAll reads every container's summary, and hands each result to take, in the containers' order.
func (c *Cache) scanAll(take func(found) error) error {
	workers := scanners
	if c.cfg.Manual {
		workers = 1
	}
	results := make([]found, 64*workers)
	for first := 0; first < len(c.containers); first += len(results) {
		results = results[:min(len(results), len(c.containers)-first)]
		var done sync.WaitGroup
		for worker := range workers {
			done.Go(func() {
				page := flashdev.Buffer(1)
				for i := worker; i < len(results); i += workers {
					results[i] = c.scan(flashdev.Container(first+i), page)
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

func (c *Cache) ours(s stamp, id flashdev.Container) bool {
	return s.cache == c.id && s.container == uint32(id)
}

// scan reads a container's first page and summary, or all of it if the two disagree.
func (c *Cache) scan(id flashdev.Container, page []byte) found {
	var first stamp
	var valid, foreign bool
	if c.dev.Read(id, 0, 1, page) == nil {
		first, _, valid = decodeHeader(page, c.layout.Pages)
		foreign = valid && !c.ours(first, id) || isZero(page)
	}
	summary := c.readSummary(id, page)
	if foreign || valid && summary.summarised && summary.epoch >= first.epoch {
		return summary
	}
	r := c.readHeaders(id)
	if summary.summarised && summary.epoch >= r.epoch {
		r.epoch, r.batches, r.summarised = summary.epoch, summary.batches, true
	}
	r.unread = cmp.Or(r.unread, summary.unread)
	return r
}

func (c *Cache) readSummary(id flashdev.Container, page []byte) found {
	pages := c.layout.Pages
	if err := c.dev.Read(id, pages-1, 1, page); err != nil {
		return found{id: id, unread: err}
	}
	s, ok := stampIn(page[blockSize-stampBytes:], summaryMagic)
	if !ok || !c.ours(s, id) || int64(s.extra) > int64(pages*blockSize-stampBytes) {
		return found{id: id}
	}
	count := summaryPages(int(s.extra))
	last := flashdev.Buffer(count)
	copy(pageOf(last, count-1), page)
	if count > 1 {
		if err := c.dev.Read(id, pages-count, count-1, pagesOf(last, 0, count-1)); err != nil {
			return found{id: id, unread: err}
		}
	}
	batches, ok := decodeSummary(last, pages)
	if !ok {
		return found{id: id}
	}
	return found{id: id, epoch: s.epoch, batches: batches, summarised: true}
}

// readHeaders looks at every page, so that one bad header hides no other.
func (c *Cache) readHeaders(id flashdev.Container) found {
	pages := c.layout.Pages
	all := flashdev.Buffer(pages)
	bad := c.readPages(id, 0, pages, all)
	r := found{id: id, fatal: bad.fatal()}
	for page, next := 0, 0; page < pages; page++ {
		if err := bad.errorAt(page); err != nil {
			r.unread, r.hides = err, r.hides || page == next
			continue
		}
		s, b, ok := decodeHeader(pageOf(all, page), pages)
		if !ok || !c.ours(s, id) || b.page != page || s.epoch < r.epoch {
			continue
		}
		if s.epoch > r.epoch {
			r.epoch, r.batches = s.epoch, nil
		}
		b.records = append([]byte(nil), b.records...)
		r.batches, next = append(r.batches, b), b.end()
	}
	return r
}
