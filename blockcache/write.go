package blockcache

import (
	"errors"
	"math"
	"syscall"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/base/span"
)

// WriteFlags change how a write is made.
type WriteFlags uint8

const (
	// KeepMtime is for a caller that sets the modification time itself.
	KeepMtime WriteFlags = 1 << iota
	// Direct has the change reach backing before the call returns.
	Direct
	// FromCopy is for a caller that keeps a copy of the file's size and pages, and derived the change from that. See ErrEdited.
	FromCopy
)

// Every file system takes files up to this size; past it, backing is asked.
const safeSize = math.MaxInt32

// pushBlocks is how often a stream starts the disk on what it has written.
const pushBlocks = 65536

// errLogFailed sends a write the direct way after all.
var errLogFailed = errors.New("the log failed")

// Write stores p at off. It is short only with an error.
func (f *File) Write(p []byte, off int64, flags WriteFlags) (int, error) {
	if off < 0 || off > math.MaxInt64-int64(len(p)) {
		return 0, syscall.EFBIG
	}
	w := f.work
	w.changing.Lock()
	defer w.changing.Unlock()
	for done := 0; done < len(p); {
		at := off + int64(done)
		chunk := p[done:min(len(p), done+chunkBytes-int(at%blockSize))]
		n, err := f.writeChunk(chunk, at, flags)
		if done += n; err != nil {
			return done, err
		}
	}
	return len(p), nil
}

func (f *File) writeChunk(p []byte, off int64, flags WriteFlags) (int, error) {
	c := f.cache
	end := off + int64(len(p))
	first, last := blockOf(off), blocksFor(end)
	c.mu.Lock()
	size := f.size
	run := f.work.writes.advance(first, int(last-first))
	streamed := f.work.stream.advance(first, last)
	streaming := int64(streamed) >= c.cfg.StreamBytes/blockSize
	absorb := flags&Direct == 0 && f.absorbs(first, last, streaming)
	c.mu.Unlock()
	if absorb {
		err := f.checkSize(size, end)
		if err == nil {
			err = f.writeLogged(p, off, size, run, flags)
		}
		if err == nil {
			return len(p), nil
		} else if !errors.Is(err, errLogFailed) {
			return 0, err
		}
	}
	return f.writeDirect(p, off, run, flags, streaming && streamed%pushBlocks < last-first)
}

// absorbs decides whether a write goes to the log.
func (f *File) absorbs(first, last blockNo, streaming bool) bool {
	c := f.cache
	if c.failure != nil || !c.cfg.WritePolicy.Absorbs() {
		return false
	}
	load, limit := c.dirtyLoad()+int(last-first), c.dirtyLimit()
	if load <= limit && !streaming {
		return true
	}
	// Where the file would have to be written back first, a little more room is granted.
	if load <= limit+limit/8 && (f.dirtyIn(first, last) || f.is(flagCut) && !streaming) {
		return true
	}
	if load > limit {
		c.stats.LimitBypasses++
		c.wakeWriteback.ring()
	} else {
		c.stats.StreamBypasses++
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
func (f *File) wholeBlocks(p []byte, off, size int64, buffer []byte) ([]byte, error) {
	first, end := blockOf(off), off+int64(len(p))
	count := int(blocksFor(end) - first)
	blocks := pagesOf(buffer, 0, count)
	for _, i := range []int{0, count - 1}[:min(count, 2)] {
		b := first + blockNo(i)
		start := offsetOf(b)
		clear(pageOf(blocks, i))
		if start < size && (start < off || end < min(offsetOf(b+1), size)) {
			if _, err := f.readBlocks(b, pageOf(blocks, i), forUs); err != nil {
				return nil, err
			}
		}
	}
	copy(blocks[off%blockSize:], p)
	return blocks, nil
}

func (c *Cache) checksums(sums *[chunkBlocks]uint32, blocks []byte) {
	for i := 0; c.hasBytes && i < len(blocks)/blockSize; i++ {
		sums[i] = checksum(pageOf(blocks, i))
	}
}

func (f *File) writeLogged(p []byte, off, size int64, run uint64, flags WriteFlags) error {
	c, w := f.cache, f.work
	first, end, blocks := blockOf(off), off+int64(len(p)), p
	if off%blockSize != 0 || end%blockSize != 0 {
		buffer := getBuffer()
		defer putBuffer(buffer)
		var err error
		if blocks, err = f.wholeBlocks(p, off, size, buffer); err != nil {
			return err
		}
	}
	var sums [chunkBlocks]uint32
	c.checksums(&sums, blocks)
	c.mu.Lock()
	defer c.mu.Unlock()
	for i := range len(blocks) / blockSize {
		if !c.hasRoom() {
			if i > 0 {
				// Waiting lets go of the lock, and a commit in between must find the file in step with its blocks.
				f.absorbed(flags)
			}
			if c.awaitRoom() != nil {
				return errLogFailed
			}
		}
		if err := f.refuses(flags); err != nil {
			return err
		}
		b := first + blockNo(i)
		f.countWrite(b)
		c.store(f, f.request(b, true, run+uint64(i)), pageOf(blocks, i), sums[i], asDirty)
		f.size = max(f.size, min(end, offsetOf(b+1)))
	}
	c.record(Event{OpWrite, f.id, off, int64(len(p)), size})
	w.replaced(off, end)
	f.absorbed(flags)
	return nil
}

func (f *File) countWrite(b blockNo) {
	if _, cached := f.index.get(b); cached {
		f.cache.stats.WriteHits++
	} else {
		f.cache.stats.WriteMisses++
	}
}

// absorbed follows a change of content that only the log knows of.
func (f *File) absorbed(flags WriteFlags) {
	c, w := f.cache, f.work
	w.lastWrite = c.cfg.Now()
	w.absorbed, w.dataTicket, w.changedAt = true, c.open, timeOf(w.lastWrite)
	if flags&KeepMtime == 0 {
		f.mtime = w.changedAt
	}
	f.flags |= flagTimed
	f.changed()
	c.fitPolicy()
	if c.underPressure() {
		c.wakeWriteback.ring()
	}
}

// writeDirect writes to backing. With push, it has the disk start on all that the file has unwritten.
func (f *File) writeDirect(p []byte, off int64, run uint64, flags WriteFlags, push bool) (n int, err error) {
	c := f.cache
	first, last := blockOf(off), blocksFor(off+int64(len(p)))
	if err := f.clearWay(first, last); err != nil {
		return 0, err
	}
	var writeErr error
	end := off + int64(len(p))
	err = f.bypass(flags, directChange{span.Span{From: off, To: end}, p, max(end, f.Size())}, func(h hdd.Handle) error {
		if n, writeErr = h.WriteAt(p, off); push {
			h.StartWriting()
		}
		var sums [chunkBlocks]uint32
		through := c.cfg.WritePolicy == Through && writeErr == nil
		// Only blocks that the write defines entirely are worth keeping; the rest would cost a read.
		head := int(min(offsetOf(blocksFor(off))-off, int64(len(p))))
		body := p[head:]
		body = body[:len(body)/blockSize*blockSize]
		if through {
			c.checksums(&sums, body)
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		f.counters.backingWritten += uint64(n)
		c.stats.BackingWriteBytes += uint64(n)
		event, refused := Event{OpWrite, f.id, off, int64(len(p)), f.size}, last
		if c.cfg.WritePolicy.Absorbs() {
			refused = first
		}
		if n > 0 {
			f.size, f.backed = max(f.size, off+int64(n)), max(f.backed, off+int64(n))
			f.changed()
		}
		for b := first; b < last; b++ {
			f.countWrite(b)
			var data []byte
			var sum uint32
			switch at := offsetOf(b) - off; {
			case !through || at < 0:
			case at+blockSize <= int64(len(p)):
				data, sum = p[at:at+blockSize], sums[b-blocksFor(off)]
			case off+int64(len(p)) == f.size:
				data = append(make([]byte, 0, blockSize), p[at:]...)[:blockSize]
				sum = checksum(data)
			}
			if f.storeClean(b, data, sum, run+uint64(b-first)) {
				refused = min(refused, b)
			}
		}
		if refused < last {
			c.record(Event{OpNoRoom, f.id, offsetOf(refused), offsetOf(last - refused), f.size})
		}
		c.record(event)
		c.fitPolicy()
		return writeErr
	})
	return n, err
}

// storeClean replaces a block that was just written to backing; with nil data, by nothing.
func (f *File) storeClean(b blockNo, data []byte, sum uint32, run uint64) (noRoom bool) {
	c := f.cache
	if data != nil && c.cfg.Manual {
		_ = c.awaitRoom() // a failure leaves no room
	}
	if data != nil && c.hasRoom() && !c.refused.has(b) {
		c.store(f, f.request(b, true, run), data, sum, ifWanted)
		return false
	}
	if data != nil {
		c.stats.DroppedFills++
		c.wakeLog.ring()
	}
	if s, cached := f.index.get(b); cached {
		c.remove(f, b, s)
		c.sealRequested()
	}
	return data != nil
}
