package blockcache

import (
	"fmt"
	"slices"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

// maxBufferBytes bounds the RAM that holds containers on their way to flash.
const maxBufferBytes = 32 << 20

// tail is the state of a container that is open, or sealed but not yet all written.
type tail struct {
	// While buffered, buffer holds the pages from bufferStart on. It is nil on a device without bytes.
	buffered    bool
	buffer      []byte
	bufferStart int
	// unwritten counts the container's segments that are not yet on the device.
	unwritten int
	// entries is the summary so far.
	entries []byte

	// The open batch has its header at page header, or there is none and header is -1.
	header  int
	records []byte
	// extendable is where the last record starts if it is a data record, or else -1.
	extendable int
}

// segment is pages that are final and wait for the device.
type segment struct {
	container   *container
	page, pages int
	bytes       []byte
}

// dataRecordBytes bounds what one more block adds to a batch's records.
const dataRecordBytes = recordPrefix + 8 + 8 + 4

// fits reports whether k can take so many more pages and bytes of records, and still its summary.
func (c *Cache) fits(k *container, pages, recordBytes int) bool {
	entries := len(k.entries) + entryBytes + len(k.records) + recordBytes
	if k.header < 0 || len(k.records)+recordBytes > batchRecordBytes {
		pages, entries = pages+1, entries+entryBytes
	}
	return k.end+pages+summaryPages(entries) <= c.layout.Pages
}

// reserve returns the stream's container, with an open batch that has the room.
// It returns nil if that would leave fewer than floor containers free.
func (c *Cache) reserve(s policy.Stream, pages, recordBytes, floor int) *container {
	k := c.streams[s]
	if k == nil || !c.fits(k, pages, recordBytes) {
		if c.free.Len() <= floor {
			return nil
		}
		c.seal(s)
		k = c.openContainer(s)
	}
	if k.header >= 0 && len(k.records)+recordBytes > batchRecordBytes {
		c.closeBatch(k)
	}
	if k.header < 0 {
		c.openBatch(k)
	}
	return k
}

func (c *Cache) openContainer(s policy.Stream) *container {
	id, _ := c.free.Take()
	k := &c.containers[id]
	k.uses.Add(1)
	if k.epoch != 0 {
		k.erases++
	}
	c.mostErases = max(c.mostErases, k.erases)
	c.lastEpoch++
	k.state, k.stream, k.epoch, k.end = stateOpen, s, c.lastEpoch, 0
	k.allocate(c.layout.Pages, c.hasBytes)
	k.tail = &tail{header: -1}
	c.streams[s] = k
	if c.free.Len() <= c.reserves.start {
		c.wakeReclaim.ring()
	}
	return k
}

func (c *Cache) openBatch(k *container) {
	c.attachBuffer(k)
	k.header, k.extendable = k.end, -1
	k.end++
	k.lastCommit = c.open
	c.batches++
	c.wear.spend(1)
	c.batching = append(c.batching, k)
	c.queue(k)
}

func (c *Cache) closeBatch(k *container) {
	if k.header < 0 {
		return
	}
	start := len(k.entries)
	k.entries = batch{c.open, k.header, k.end - k.header - 1, k.records}.appendEntry(k.entries)
	if c.hasBytes {
		encodeHeader(pageOf(k.buffer, k.header), c.stampOf(k, k.header), k.entries[start:])
	}
	c.enqueue(k, k.header, k.end-k.header)
	k.header, k.records = -1, k.records[:0]
	c.batching = slices.DeleteFunc(c.batching, func(o *container) bool { return o == k })
}

func (c *Cache) closeBatches() {
	for len(c.batching) > 0 {
		c.closeBatch(c.batching[0])
	}
}

func (c *Cache) stampOf(k *container, extra int) stamp {
	return stamp{c.id, k.epoch, uint32(k.id), uint32(extra)}
}

// seal ends the stream's container with its summary.
func (c *Cache) seal(s policy.Stream) {
	k := c.streams[s]
	if k == nil {
		return
	}
	c.closeBatch(k)
	c.attachBuffer(k)
	pages := summaryPages(len(k.entries))
	first := c.layout.Pages - pages
	if c.hasBytes {
		encodeSummary(pagesOf(k.buffer, first, pages), c.stampOf(k, 0), k.entries)
	}
	c.enqueue(k, first, pages)
	c.wear.spend(pages)
	k.state, k.runs, c.streams[s] = stateSealed, slices.Clone(k.runs), nil
	c.queue(k)
	c.costs.add(k)
	c.noteSealed(k)
	if c.placer != nil {
		c.placer.Sealed(policy.Container(k.id), s)
	}
	c.wakeLog.ring()
}

func (c *Cache) sealAll() {
	for s := range c.streams {
		c.seal(policy.Stream(s))
	}
}

// appendBlock puts one block in the stream's open batch. The page is not yet live.
func (c *Cache) appendBlock(s policy.Stream, key policy.Key, data []byte, sum uint32, kind recordKind, floor int) (*container, int) {
	k := c.reserve(s, 1, dataRecordBytes, floor)
	if k == nil {
		return nil, 0
	}
	page := k.end
	k.end++
	if last := len(k.runs) - 1; k.extendable >= 0 && recordKind(k.records[k.extendable]) == kind &&
		k.runs[last].file() == key.File && k.runs[last].block()+blockNo(k.runs[last].count()) == key.Block {
		k.runs[last].blockAndCount++
	} else {
		k.runs = append(k.runs, newRun(key, page, 1))
		k.extendable = len(k.records)
		k.records = appendNumbers(startRecord(k.records, kind), uint64(key.File), uint64(key.Block))
	}
	k.records = le.AppendUint32(k.records, sum)
	endRecord(k.records[k.extendable:])
	if c.hasBytes {
		copy(pageOf(k.buffer, page), data)
		k.sums[page] = sum
	}
	c.uncommittedPages++
	c.wear.spend(1)
	return k, page
}

// appendRecord puts an item's record in stream 0, which may take the last free container.
func (c *Cache) appendRecord(record []byte) *container {
	k := c.reserve(0, 0, len(record), 0)
	if k != nil {
		k.records, k.extendable = append(k.records, record...), -1
	}
	return k
}

func (c *Cache) enqueue(k *container, page, pages int) {
	if last := len(c.segments) - 1; last >= 0 {
		if s := &c.segments[last]; s.container == k && s.page+s.pages == page {
			s.pages += pages
			s.bytes = pagesOf(k.buffer, s.page, s.pages)
			return
		}
	}
	k.unwritten++
	c.segments = append(c.segments, segment{k, page, pages, pagesOf(k.buffer, page, pages)})
}

func (c *Cache) attachBuffer(k *container) {
	if k.buffered {
		return
	}
	k.buffered, k.bufferStart = true, k.end
	c.buffers++
	if last := len(c.spareBuffers) - 1; last >= 0 {
		k.buffer, c.spareBuffers = c.spareBuffers[last], c.spareBuffers[:last]
	} else if c.hasBytes {
		k.buffer = flashdev.Buffer(c.layout.Pages)
	}
}

// releaseBuffer takes back what k no longer needs. Stream 0 keeps its buffer
// while it is open, so that a barrier finds recent writes in RAM.
func (c *Cache) releaseBuffer(k *container) {
	if k.unwritten > 0 || k.header >= 0 || k.state == stateOpen && k.stream == 0 {
		return
	}
	c.buffers--
	if k.buffer != nil && len(c.spareBuffers) < 4 {
		c.spareBuffers = append(c.spareBuffers, k.buffer)
	}
	k.buffered, k.buffer = false, nil
	if k.state != stateOpen {
		k.tail = nil
	}
}

// inBuffer returns the page if it can be had without the device.
func (k *container) inBuffer(page int) ([]byte, bool) {
	if k.tail == nil || !k.buffered || page < k.bufferStart {
		return nil, false
	}
	return pageOf(k.buffer, page), true
}

func (c *Cache) buffersFull() bool { return c.buffers*c.layout.Pages*blockSize >= maxBufferBytes }

// program sends every finished segment to the device. It does not sync.
func (c *Cache) program() error {
	c.programming.Lock()
	defer c.programming.Unlock()
	c.mu.Lock()
	if len(c.batching)*c.layout.Pages*blockSize >= maxBufferBytes/2 {
		c.closeBatches()
	}
	segments, err := c.segments, c.failure
	c.segments = nil
	c.mu.Unlock()
	if err != nil {
		return err
	}
	for _, s := range segments {
		id := s.container.id
		if s.page == 0 && c.dev.Written(id) {
			c.dev.Erase(id)
		}
		// After a failure the buffers stay, since they may hold the only copy of dirty blocks.
		if err := c.dev.Program(id, s.page, s.pages, s.bytes); err != nil {
			return c.fail(fmt.Errorf("write to the cache: %w", err))
		}
		c.mu.Lock()
		s.container.unwritten--
		c.releaseBuffer(s.container)
		c.mu.Unlock()
	}
	return nil
}
