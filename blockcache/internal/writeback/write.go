package writeback

import (
	"errors"
	"math"
	"syscall"
	"time"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/event"
	"github.com/hybridfs/hybridfs/blockcache/internal/evidence"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/blockcache/internal/pattern"
	"github.com/hybridfs/hybridfs/blockcache/internal/placement"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/base/span"
)

// Flags change how a write is made. See blockcache.WriteFlags.
type Flags uint8

const (
	KeepMtime Flags = 1 << iota
	Direct
	FromCopy
)

// Every file system takes files up to this size; past it, backing is asked.
const safeSize = math.MaxInt32

// pushBlocks is how often a stream starts the disk on what it has written.
const pushBlocks = 65536

// errLogFailed sends a write the direct way after all.
var errLogFailed = errors.New("the log failed")

// writes is what a file remembers of its writers.
type writes struct {
	run    pattern.Run
	stream pattern.Stream
	last   time.Time
	// changedAt is the ctime of a change that backing does not have.
	changedAt hdd.Time
	// absorbed is set once the log has held anything that backing was owed.
	absorbed bool
}

// write is at most a chunk.
type write struct {
	data  []byte
	off   int64
	flags Flags
	// run counts the blocks written in sequence before it, and size is the file's before it.
	run  uint64
	size int64
}

func (wr write) end() int64          { return wr.off + int64(len(wr.data)) }
func (wr write) blocks() block.Range { return block.Covering(wr.off, wr.end()) }

// Write stores p at off. It is short only with an error.
func (f *File) Write(p []byte, off int64, flags Flags) (int, error) {
	if off < 0 || off > math.MaxInt64-int64(len(p)) {
		return 0, syscall.EFBIG
	}
	f.open.changing.Lock()
	defer f.open.changing.Unlock()
	for done := 0; done < len(p); {
		at := off + int64(done)
		n, err := f.writeChunk(write{data: p[done:min(len(p), done+block.ChunkBytes-int(at%block.Size))], off: at, flags: flags})
		if done += n; err != nil {
			return done, err
		}
	}
	return len(p), nil
}

func (f *File) writeChunk(wr write) (int, error) {
	m, r := f.m, wr.blocks()
	m.place.Lock()
	wr.size, wr.run = f.state.Size, f.open.writes.run.Advance(r.From, r.Len())
	streamed := f.open.writes.stream.Advance(r.From, r.To)
	streaming := int64(streamed) >= m.cfg.StreamBytes/block.Size
	absorb := wr.flags&Direct == 0 && f.absorbs(r, streaming)
	m.place.Unlock()
	if absorb {
		err := f.checkSize(wr.size, wr.end())
		if err == nil {
			err = f.writeLogged(wr)
		}
		if err == nil {
			return len(wr.data), nil
		} else if !errors.Is(err, errLogFailed) {
			return 0, err
		}
	}
	return f.writeDirect(wr, streaming && int(streamed%pushBlocks) < r.Len())
}

// absorbs decides whether a write goes to the log. It needs the lock.
func (f *File) absorbs(r block.Range, streaming bool) bool {
	m := f.m
	if m.log.Err() != nil || !m.cfg.Mode.Absorbs {
		return false
	}
	load, limit := m.dirtyLoad()+r.Len(), m.dirtyLimit()
	if load <= limit && !streaming {
		return true
	}
	// Where the file would have to be written back first, a little more room is granted.
	if load <= limit+limit/8 && (f.blocks.DirtyIn(r) || f.state.Is(format.Cut) && !streaming) {
		return true
	}
	if load > limit {
		m.totals.LimitBypasses++
		m.Wake.Raise()
	} else {
		m.totals.StreamBypasses++
	}
	return false
}

func (f *File) checkSize(size, want int64) error {
	if want <= max(size, safeSize) {
		return nil
	}
	return f.use(hdd.ForRead, func(h hdd.Handle) error { return h.CheckSize(want) })
}

// wholeBlocks returns the blocks that a write touches, as they are after it.
func (f *File) wholeBlocks(wr write, buffer []byte) ([]byte, error) {
	r := wr.blocks()
	whole := block.Pages(buffer, 0, r.Len())
	for _, i := range []int{0, r.Len() - 1}[:min(r.Len(), 2)] {
		b := r.From + block.No(i)
		start := block.Offset(b)
		clear(block.Page(whole, i))
		if start < wr.size && (start < wr.off || wr.end() < min(block.Offset(b+1), wr.size)) {
			if err := f.open.reader.Peek(b, block.Page(whole, i)); err != nil {
				return nil, err
			}
		}
	}
	copy(whole[wr.off%block.Size:], wr.data)
	return whole, nil
}

func (f *File) writeLogged(wr write) error {
	m, r, whole := f.m, wr.blocks(), wr.data
	if wr.off%block.Size != 0 || wr.end()%block.Size != 0 {
		buffer := block.GetChunk()
		defer block.PutChunk(buffer)
		var err error
		if whole, err = f.wholeBlocks(wr, buffer); err != nil {
			return err
		}
	}
	var sums [block.Chunk]uint32
	m.log.Flash.Sums(&sums, whole)
	m.place.Lock()
	defer m.place.Unlock()
	for i := range r.Len() {
		if !m.place.HasRoom() {
			if i > 0 {
				// Waiting lets go of the lock, and a commit in between must find the file in step with its blocks.
				f.absorbed(wr.flags)
			}
			if m.place.AwaitRoom() != nil {
				return errLogFailed
			}
		}
		if err := f.refuses(wr.flags); err != nil {
			return err
		}
		b := r.From + block.No(i)
		f.countWrite(b)
		f.setSize(max(f.state.Size, min(wr.end(), block.Offset(b+1))), f.state.Backed)
		m.place.Store(&f.blocks, f.blocks.Request(b, true, wr.run+uint64(i)), block.Page(whole, i), sums[i], placement.AsDirty)
	}
	m.cfg.Events.Record(event.Event{Op: event.Write, File: f.blocks.ID(), Offset: wr.off, Length: int64(len(wr.data)), Size: wr.size})
	f.open.direct.replaced(wr.off, wr.end())
	f.absorbed(wr.flags)
	return nil
}

// countWrite needs the lock.
func (f *File) countWrite(b block.No) {
	if f.blocks.Has(b) {
		f.m.totals.WriteHits++
	} else {
		f.m.totals.WriteMisses++
	}
}

// absorbed follows a change of content that only the log knows of. It needs the lock.
func (f *File) absorbed(flags Flags) {
	m, w := f.m, &f.open.writes
	w.last = m.cfg.Now()
	w.absorbed, w.changedAt, f.open.commits.data = true, format.TimeOf(w.last), m.log.Open()
	if flags&KeepMtime == 0 {
		f.state.Mtime = w.changedAt
	}
	f.state.Flags |= format.Timed
	f.changed()
	m.place.Fit()
	if m.UnderPressure() {
		m.Wake.Raise()
	}
}

// writeDirect writes to backing. With push, it has the disk start on all that the file has unwritten.
func (f *File) writeDirect(wr write, push bool) (n int, err error) {
	if err := f.clearWay(wr.blocks()); err != nil {
		return 0, err
	}
	reach := evidence.Direct{Span: span.Span{From: wr.off, To: wr.end()}, Data: wr.data, Size: max(wr.end(), f.size())}
	err = f.bypass(wr.flags, reach, func(h hdd.Handle) (err error) {
		if n, err = h.WriteAt(wr.data, wr.off); push {
			h.StartWriting()
		}
		var copies cleanCopies
		if f.m.cfg.Mode.CachesDirect && err == nil {
			copies.take(f.m.log.Flash, wr, wr.end() >= f.size())
		}
		f.wroteDirect(wr, n, &copies)
		return err
	})
	return n, err
}

// cleanCopies is the blocks that a direct write defines entirely. The rest would cost a read, and are not worth keeping.
type cleanCopies struct {
	first block.No
	// tail is the last block of the file, padded with zeros, or nil.
	body, tail []byte
	sums       [block.Chunk]uint32
}

func (c *cleanCopies) take(flash *flashlog.Flash, wr write, endsFile bool) {
	c.first = block.Count(wr.off)
	rest := wr.data[min(block.Offset(c.first)-wr.off, int64(len(wr.data))):]
	whole := len(rest) / block.Size
	c.body = rest[:whole*block.Size]
	flash.Sums(&c.sums, c.body)
	if len(rest) > len(c.body) && endsFile {
		c.tail = make([]byte, block.Size)
		copy(c.tail, rest[len(c.body):])
		c.sums[whole] = flash.Checksum(c.tail)
	}
}

// of returns nil for a block that has no copy.
func (c *cleanCopies) of(b block.No) (data []byte, sum uint32) {
	if i, whole := b-c.first, block.No(len(c.body)/block.Size); b < c.first || i > whole {
		return nil, 0
	} else if i == whole && c.tail == nil {
		return nil, 0
	} else if i == whole {
		return c.tail, c.sums[i]
	}
	return block.Page(c.body, int(b-c.first)), c.sums[b-c.first]
}

// wroteDirect replaces the cached blocks that a write of n bytes to backing has touched: by their copies, or by nothing.
func (f *File) wroteDirect(wr write, n int, copies *cleanCopies) {
	m, r := f.m, wr.blocks()
	m.place.Lock()
	defer m.place.Unlock()
	f.countBackingBytes(n)
	before, refused := f.state.Size, r.To
	if m.cfg.Mode.Absorbs {
		refused = r.From
	}
	if end := wr.off + int64(n); n > 0 {
		f.setSize(max(f.state.Size, end), max(f.state.Backed, end))
		f.changed()
	}
	for b := r.From; b < r.To; b++ {
		f.countWrite(b)
		data, sum := copies.of(b)
		// Finding room may begin a new transaction.
		room := data != nil && m.place.RoomToFill(b)
		if f.show(); room {
			m.place.Store(&f.blocks, f.blocks.Request(b, true, wr.run+uint64(b-r.From)), data, sum, placement.IfWanted)
			continue
		}
		if data != nil {
			m.place.DropFills(1)
			refused = min(refused, b)
		}
		m.place.Remove(&f.blocks, block.Only(b))
	}
	if refused < r.To {
		m.cfg.Events.Record(event.Over(event.NoRoom, f.blocks.ID(), block.Range{From: refused, To: r.To}, f.state.Size))
	}
	m.cfg.Events.Record(event.Event{Op: event.Write, File: f.blocks.ID(), Offset: wr.off, Length: int64(len(wr.data)), Size: before})
	m.place.Fit()
}
