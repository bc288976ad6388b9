package flashlog

import (
	"fmt"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
)

// segment is pages that are final and wait for the device.
type segment struct {
	container   *Container
	epoch       format.Epoch
	buffer      *buffer
	page, pages int
	// The pages of headers are still to be made, and so are the last ones if summary has their entries.
	headers []header
	summary []byte
}

type header struct {
	page  int
	entry []byte
}

func (w *writer) enqueue(k *Container, page, pages int) *segment {
	if last := len(w.segments) - 1; last >= 0 {
		if s := &w.segments[last]; s.container == k && s.page+s.pages == page {
			s.pages += pages
			return s
		}
	}
	k.tail.unwritten++
	w.segments = append(w.segments, segment{container: k, epoch: k.epoch, buffer: k.tail.buffer, page: page, pages: pages})
	return &w.segments[len(w.segments)-1]
}

func (w *writer) attachBuffer(k *Container) {
	if k.tail.buffer == nil {
		w.buffers++
		k.tail.buffer = w.newBuffer(k.end)
		k.use.Load().buffer.Store(k.tail.buffer)
	}
}

// written takes back what k no longer needs after one of its segments. Stream 0 keeps
// its buffer while it is open, so that a barrier finds recent writes in RAM.
func (w *writer) written(k *Container) {
	t := k.tail
	if t.unwritten--; t.unwritten > 0 || t.header >= 0 || k.state == format.Open && k.stream == 0 {
		return
	}
	w.buffers--
	k.use.Load().buffer.Store(nil)
	t.buffer.letGo()
	if t.buffer = nil; k.state != format.Open {
		k.tail = nil
	}
}

// Unwritten reports whether Program has anything to do.
func (l *Log) Unwritten() bool { return len(l.writer.segments) > 0 }

// Program sends every finished segment to the device. It does not sync. It takes the lock.
func (l *Log) Program() error {
	l.programming.Lock()
	defer l.programming.Unlock()
	w, dev := &l.writer, l.Flash.Device
	l.Lock()
	if len(w.batching)*l.Flash.Pages*block.Size >= maxBufferBytes/2 {
		w.closeBatches(l.commits.open)
	}
	segments, err := w.segments, l.failure
	w.segments = nil
	l.Unlock()
	if err != nil {
		return err
	}
	for _, s := range segments {
		id := s.container.id
		if s.page == 0 && dev.Written(id) {
			dev.Erase(id)
		}
		// After a failure the buffers stay, since they may hold the only copy of dirty blocks.
		if err := dev.Program(id, s.page, s.pages, s.complete(l.Labels.id)); err != nil {
			return l.LockAndFail(fmt.Errorf("write to the cache: %w", err))
		}
		l.Lock()
		w.written(s.container)
		l.Unlock()
	}
	return nil
}

// complete returns the segment's bytes, with its headers and its summary.
func (s *segment) complete(cache format.CacheID) []byte {
	p, stamp := s.buffer.pages(s.page, s.pages), format.Stamp{Cache: cache, Epoch: s.epoch, Container: s.container.id}
	if len(p) == 0 {
		return p
	}
	for _, h := range s.headers {
		format.EncodeHeader(block.Page(p, h.page-s.page), stamp, h.page, h.entry)
	}
	if s.summary != nil {
		format.EncodeSummary(p[len(p)-format.SummaryPages(len(s.summary))*block.Size:], stamp, s.summary)
	}
	return p
}
