package flashlog

import (
	"sync"
	"sync/atomic"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
)

// maxBufferBytes bounds the RAM that holds containers on their way to flash, and spareBuffers what is kept for reuse.
const (
	maxBufferBytes = 32 << 20
	spareBuffers   = 4
)

// memory has room for one container.
type memory struct {
	bytes []byte
	// arrivals tells for each data page when its bytes are there.
	arrivals []*sync.WaitGroup
}

// buffer holds a container's pages from start on. Its memory goes to spare when the last holder lets go.
type buffer struct {
	memory
	start   int
	holders atomic.Int32
	spare   chan memory
}

func (w *writer) newBuffer(start int) *buffer {
	b := &buffer{start: start, spare: w.spare}
	b.holders.Store(1)
	select {
	case b.memory = <-w.spare:
	default:
		b.bytes = w.flash.Buffer(w.flash.Pages)
		b.arrivals = make([]*sync.WaitGroup, len(b.bytes)/block.Size)
	}
	return b
}

// hold fails if the memory has already been given up.
func (b *buffer) hold() bool {
	for {
		if n := b.holders.Load(); n == 0 || b.holders.CompareAndSwap(n, n+1) {
			return n > 0
		}
	}
}

func (b *buffer) letGo() {
	if b.holders.Add(-1) == 0 {
		select {
		case b.spare <- b.memory:
		default:
		}
	}
}

// pages returns a part of the buffer, once the blocks that were appended there have arrived.
func (b *buffer) pages(first, count int) []byte {
	p := block.Pages(b.bytes, first, count)
	for i := range len(p) / block.Size {
		if arrival := b.arrivals[first+i]; arrival != nil {
			arrival.Wait()
		}
	}
	return p
}

// copies is the blocks that one transaction has appended.
type copies struct {
	list    []struct{ to, from []byte }
	arrival *sync.WaitGroup
}

var spareCopies = sync.Pool{New: func() any { return new(copies) }}

// copyLater has Unlock fill a page of the buffer.
func (w *writer) copyLater(b *buffer, page int, data []byte) {
	to := block.Page(b.bytes, page)
	if len(to) == 0 {
		return
	}
	if w.copies == nil {
		w.copies = spareCopies.Get().(*copies)
		w.copies.arrival = new(sync.WaitGroup)
		w.copies.arrival.Add(1)
	}
	w.copies.list = append(w.copies.list, struct{ to, from []byte }{to, data})
	b.arrivals[page] = w.copies.arrival
}

func (c *copies) run() {
	for _, one := range c.list {
		copy(one.to, one.from)
	}
	c.arrival.Done()
	clear(c.list)
	c.list = c.list[:0]
	spareCopies.Put(c)
}
