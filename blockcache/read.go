package blockcache

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"syscall"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/hdd"
)

// Requests are served in chunks of at most 1 MiB.
const (
	chunkBlocks = 256
	chunkBytes  = chunkBlocks * blockSize
)

var (
	errDirtyLost = fmt.Errorf("%w: a block that was not yet written back is unreadable: %w", ErrCorrupt, syscall.EIO)
	// errMoved asks for a new plan.
	errMoved = errors.New("the blocks moved")
)

var chunkBuffers = sync.Pool{New: func() any { return (*[chunkBytes]byte)(flashdev.Buffer(chunkBlocks)) }}

func getBuffer() []byte  { return chunkBuffers.Get().(*[chunkBytes]byte)[:] }
func putBuffer(p []byte) { chunkBuffers.Put((*[chunkBytes]byte)(p)) }

// purpose says why blocks are read.
type purpose uint8

const (
	// forReader counts, tells the policy, and fills.
	forReader purpose = iota
	// forWarming fills without asking, and reads nothing that is cached.
	forWarming
	// forFilling is forWarming on behalf of a miss: it is not recorded, and waits for no room.
	forFilling
	// forUs leaves no trace.
	forUs
	// forRereading is forUs for blocks that were counted as hits. What comes from backing is a miss after all.
	forRereading
)

// piece is a run of blocks that has to be read from flash or, without a container, from backing.
type piece struct {
	block blockNo
	count int

	container *container
	uses      uint32
	page      int
	sums      []uint32

	version uint64
	backed  int64
	miss    uint64
}

// Read fills p from off on. It is short only at the end of the file.
func (f *File) Read(p []byte, off int64) (int, error) {
	done := 0
	for done < len(p) {
		at, rest := off+int64(done), p[done:]
		skip := int(at % blockSize)
		n := min(len(rest), chunkBytes-skip)
		var size int64
		var err error
		if skip == 0 && n%blockSize == 0 {
			size, err = f.readBlocks(blockOf(at), rest[:n], forReader)
		} else {
			buffer := getBuffer()
			size, err = f.readBlocks(blockOf(at), buffer[:blocksFor(int64(skip+n))*blockSize], forReader)
			copy(rest[:n], buffer[skip:])
			putBuffer(buffer)
		}
		if err != nil {
			return 0, err
		}
		if size-at <= int64(n) {
			return done + int(max(size-at, 0)), nil
		}
		done += n
	}
	return done, nil
}

// readBlocks fills p, which is whole blocks, and returns the file's size. Blocks past the end are left as they are.
func (f *File) readBlocks(first blockNo, p []byte, why purpose) (int64, error) {
	c := f.cache
	var few [4]piece
	c.mu.Lock()
	if f.work.stale {
		c.mu.Unlock()
		return 0, ErrStale
	}
	size := f.size
	pieces := f.plan(few[:0], first, min(first+blockNo(len(p)/blockSize), blocksFor(size)), p, why)
	c.mu.Unlock()
	for _, piece := range pieces {
		part := pagesOf(p, int(piece.block-first), piece.count)
		var err error
		if piece.container == nil {
			err = f.fetch(piece, part, why)
		} else if err = f.readPiece(piece, part); errors.Is(err, errMoved) {
			again := forUs
			if why == forReader || why == forRereading {
				again = forRereading
			}
			_, err = f.readBlocks(piece.block, part, again)
		}
		if err != nil {
			return 0, err
		}
	}
	if why == forReader && c.cfg.Policy.Buckets() {
		f.fillBuckets(pieces)
	}
	return size, nil
}

// plan fills in what needs no I/O, and returns the rest as pieces.
func (f *File) plan(pieces []piece, first, end blockNo, p []byte, why purpose) []piece {
	c := f.cache
	for b := first; b < end; {
		e, ok := f.index.next(b)
		if ok && e.block == b {
			e.count = uint32(min(e.end(), end) - b)
			if why != forWarming && why != forFilling {
				pieces = c.planCached(pieces, e, pagesOf(p, int(b-first), int(e.count)))
			}
			if why == forReader {
				f.hit(e)
			}
			b = e.end()
			continue
		}
		gapEnd := end
		if ok {
			gapEnd = min(end, e.block)
		}
		if stop := min(gapEnd, blocksFor(f.backed)); stop > b {
			pieces = append(pieces, piece{block: b, count: int(stop - b), version: f.work.version, backed: f.backed})
			b = stop
		}
		clear(pagesOf(p, int(b-first), int(gapEnd-b)))
		b = gapEnd
	}
	return pieces
}

func (c *Cache) planCached(pieces []piece, e extent, p []byte) []piece {
	k, page := c.locate(e.slot)
	onFlash := int(e.count)
	for ; onFlash > 0; onFlash-- {
		data, ok := k.inBuffer(page + onFlash - 1)
		if !ok {
			break
		}
		copy(pageOf(p, onFlash-1), data)
	}
	if onFlash == 0 {
		return pieces
	}
	return append(pieces, piece{block: e.block, count: onFlash, container: k, uses: k.uses.Load(), page: page, sums: k.sums})
}

// hit counts a read of cached blocks, and tells the policy.
func (f *File) hit(e extent) {
	c := f.cache
	f.counters.readHits += uint64(e.count)
	c.stats.ReadHits += uint64(e.count)
	c.record(Event{OpRead, f.id, offsetOf(e.block), int64(e.count) * blockSize, f.size})
	run := f.work.reads.advance(e.block, int(e.count))
	k, page := c.locate(e.slot)
	for i := range int(e.count) {
		if k.live.has(page + i) {
			c.touch(f, f.request(e.block+blockNo(i), false, run+uint64(i)), k, page+i)
		}
	}
}

// readFlash reads and verifies a piece. It returns errMoved if a new plan will do better.
func (f *File) readFlash(pc piece, p []byte) error {
	c, k := f.cache, pc.container
	if c.dev.ReadAround(k.id, pc.page, pc.count, p) && k.uses.Load() == pc.uses && pc.matches(p) {
		return nil
	}
	bad := c.readPages(k.id, pc.page, pc.count, p)
	if k.uses.Load() != pc.uses {
		return errMoved
	}
	var result error
	for i := 0; i < pc.count && c.hasBytes; i++ {
		if readErr := bad.errorAt(pc.page + i); readErr != nil || checksum(pageOf(p, i)) != pc.sums[pc.page+i] {
			if err := f.badBlock(pc, i, readErr); !errors.Is(result, errDirtyLost) {
				result = err
			}
		}
	}
	return result
}

func (pc piece) matches(p []byte) bool {
	for i := range pc.count {
		if checksum(pageOf(p, i)) != pc.sums[pc.page+i] {
			return false
		}
	}
	return true
}

// badBlock turns an unreadable clean block into a miss.
func (f *File) badBlock(pc piece, i int, readErr error) error {
	c, k := f.cache, pc.container
	b, page := pc.block+blockNo(i), pc.page+i
	c.mu.Lock()
	if k.uses.Load() != pc.uses || !k.live.has(page) {
		c.mu.Unlock()
		return errMoved
	}
	if readErr != nil {
		c.stats.FlashErrors++
		c.stats.UnreadableBlocks++
	} else {
		c.stats.ChecksumErrors++
	}
	if !k.dirty.has(page) {
		c.remove(f, b, c.slotOf(k, page))
		c.sealRequested()
		c.mu.Unlock()
		return errMoved
	}
	w := f.work
	report, backing := !w.reportedLoss && w.backing != nil, w.backing
	w.reportedLoss = true
	c.mu.Unlock()
	if report {
		c.cfg.Logger.Error("a block that was not yet written back is unreadable on the SSD",
			"file", backing.Name(), "offset", offsetOf(b), "error", errors.Join(ErrCorrupt, readErr))
	}
	return errDirtyLost
}

// fetch reads a piece from backing, and offers it to the cache.
func (f *File) fetch(pc piece, p []byte, why purpose) error {
	c := f.cache
	c.mu.Lock()
	c.lastMiss++
	pc.miss = c.lastMiss
	c.missing = append(c.missing, pc.miss)
	c.mu.Unlock()
	overtaken := -1
	arrive := func() {
		overtaken = slices.Index(c.missing, pc.miss)
		c.missing = slices.Delete(c.missing, overtaken, overtaken+1)
	}
	err := f.use(hdd.ForRead, func(h hdd.Handle) error {
		f.awaitWriter(h)
		f.askAhead(h, pc)
		off := offsetOf(pc.block)
		want := int(min(int64(len(p)), pc.backed-off))
		got, err := h.ReadAt(p[:want], off)
		if err != nil {
			return err
		}
		clear(p[got:])
		var sums [chunkBlocks]uint32
		fills := why != forUs && why != forRereading
		for i := 0; i < pc.count && fills; i++ {
			sums[i] = checksum(pageOf(p, i))
		}
		c.mu.Lock()
		arrive()
		f.counters.backingRead += uint64(got)
		c.stats.BackingReadBytes += uint64(got)
		if n := uint64(pc.count); why == forRereading {
			f.counters.readHits, c.stats.ReadHits = f.counters.readHits-min(n, f.counters.readHits), c.stats.ReadHits-min(n, c.stats.ReadHits)
			f.counters.readMisses, c.stats.ReadMisses = f.counters.readMisses+n, c.stats.ReadMisses+n
		}
		// A short read means that someone else cut the file.
		stored := fills && f.fill(pc, p, sums[:], uint32(overtaken), why, got == want)
		c.mu.Unlock()
		if stored {
			h.DropPages(off, int64(len(p)))
		}
		return nil
	})
	if overtaken < 0 {
		c.mu.Lock()
		arrive()
		c.mu.Unlock()
	}
	return err
}

// fill offers blocks that were read from backing, and reports whether any was taken.
//
// It races with writes:
//  1. A write to the log leaves its block in the index, so the fill skips it.
//  2. That block can leave the index only once it is clean, and turning clean changes the version.
//  3. A change made straight in backing changes the version both before and after.
func (f *File) fill(pc piece, p []byte, sums []uint32, overtaken uint32, why purpose, whole bool) (stored bool) {
	c, w := f.cache, f.work
	how, op, run := always, OpWarm, uint64(0)
	if why == forReader {
		how, op, run = ifWanted, OpRead, w.reads.advance(pc.block, pc.count)
		f.counters.readMisses += uint64(pc.count)
		c.stats.ReadMisses += uint64(pc.count)
	}
	for i := range pc.count {
		if why == forWarming || c.cfg.Manual {
			_ = c.awaitRoom() // a failure leaves no room
		}
		if !whole || w.version != pc.version || w.bypassing || w.distrusted || !c.hasRoom() {
			c.stats.DroppedFills += uint64(pc.count - i)
			if why == forReader {
				c.record(Event{OpNoRoom, f.id, offsetOf(pc.block + blockNo(i)), int64(pc.count-i) * blockSize, f.size})
			}
			c.wakeLog.ring()
			break
		}
		req := f.request(pc.block+blockNo(i), false, run+uint64(i))
		req.Overtaken = overtaken
		if _, cached := f.index.get(req.Key.Block); !cached && c.store(f, req, pageOf(p, i), sums[i], how) {
			stored = true
		}
	}
	if why != forFilling {
		c.record(Event{op, f.id, offsetOf(pc.block), int64(pc.count) * blockSize, f.size})
	}
	c.fitPolicy()
	return stored
}

// eachCached hands the cached blocks of [from, to), which must fit buffer, to
// visit in runs. An unreadable dirty block comes alone, with its error.
func (f *File) eachCached(from, to blockNo, buffer []byte, visit func(off int64, p []byte, err error) error) error {
	c := f.cache
	for careful := false; from < to; {
		var pieces []piece
		c.mu.Lock()
		first, end := to, to
		for e := range f.index.between(from, to) {
			if first == to {
				first = e.block
			} else if e.block != end || careful {
				break
			}
			if careful {
				e.count = 1
			}
			pieces = c.planCached(pieces, e, pagesOf(buffer, int(e.block-first), int(e.count)))
			end = e.end()
		}
		c.mu.Unlock()
		var err error
		for _, pc := range pieces {
			if err = f.readFlash(pc, pagesOf(buffer, int(pc.block-first), pc.count)); err != nil {
				break
			}
		}
		switch {
		case errors.Is(err, errMoved):
		case err != nil && !careful:
			careful = true
		case first < end:
			if err := visit(offsetOf(first), pagesOf(buffer, 0, int(end-first)), err); err != nil {
				return err
			}
			fallthrough
		default:
			from = end
		}
	}
	return nil
}
