package flashlog

import (
	"slices"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/policy"
)

// writer is the open containers, and the pages on their way to the device.
type writer struct {
	flash   *Flash
	streams []*Container
	// batching holds the containers with an open batch.
	batching []*Container
	segments []segment
	// buffers counts the containers that have one.
	buffers int
	spare   chan memory
	// copies is nil unless this transaction has appended a block.
	copies *copies
	// batches and pages count what the open commit has so far.
	batches, pages int
}

func newWriter(flash *Flash, streams int) writer {
	return writer{flash: flash, streams: make([]*Container, streams), spare: make(chan memory, spareBuffers)}
}

// tail is the state of a container that is open, or sealed but not yet all written.
type tail struct {
	buffer *buffer
	// unwritten counts the container's segments that are not yet on the device.
	unwritten int
	// entries is the summary so far. It only grows, so its parts can be read without the lock.
	entries []byte

	// The open batch has its header at page header, or there is none and header is -1.
	header  int
	records []byte
	// extendable is where the last record starts if it is a data record, or else -1.
	extendable int
	damaged    bool
}

// Block is a block on its way into the log. Data must stay as it is until Unlock.
type Block struct {
	Key  policy.Key
	Data []byte
	Sum  uint32
	// Damaged is set if Data is known not to match Sum.
	Damaged bool
}

// Append puts a block in the stream's open batch. The page is dead until SetPage. It
// returns a nil container if that would leave fewer than floor containers free.
func (l *Log) Append(s policy.Stream, b Block, floor int) (*Container, int) {
	k := l.reserve(s, 1, format.DataRecordBytes, floor)
	if k == nil {
		return nil, 0
	}
	t, page := k.tail, k.end
	k.end++
	if last := len(k.runs) - 1; t.extendable >= 0 && t.damaged == b.Damaged && k.runs[last].key(k.runs[last].count()) == b.Key {
		k.runs[last].blockAndCount++
	} else {
		k.runs = append(k.runs, newRun(b.Key, page, 1))
		t.extendable, t.damaged = len(t.records), b.Damaged
		t.records = format.StartData(t.records, b.Key, b.Damaged)
	}
	t.records = format.ExtendData(t.records, t.extendable, b.Sum)
	k.use.Load().sums[page] = b.Sum
	l.writer.copyLater(t.buffer, page, b.Data)
	l.writer.pages++
	l.wear.pages++
	return k, page
}

// appendRecord puts an object's record in stream 0, which may take the last free container.
func (l *Log) appendRecord(record []byte) *Container {
	k := l.reserve(0, 0, len(record), 0)
	if k != nil {
		k.tail.records, k.tail.extendable = append(k.tail.records, record...), -1
	}
	return k
}

// reserve returns the stream's container, with an open batch that has the room, or nil as Append does.
func (l *Log) reserve(s policy.Stream, pages, recordBytes, floor int) *Container {
	w := &l.writer
	k := w.streams[s]
	if k == nil || !w.fits(k, pages, recordBytes) {
		if l.Space.Free() <= floor {
			return nil
		}
		l.Seal(w.streams[s])
		k = l.Space.open(s)
		k.tail, w.streams[s] = &tail{header: -1}, k
		if l.Space.Free() <= l.Space.Reserves.Start {
			l.Low.Raise()
		}
	}
	if len(k.tail.records)+recordBytes > format.BatchRecordBytes {
		w.closeBatch(k, l.commits.open)
	}
	if k.tail.header < 0 {
		w.openBatch(k, l.commits.open)
		l.wear.pages++
		l.Queue(k)
	}
	return k
}

// fits reports whether k can take so many more pages and bytes of records, and still its summary.
func (w *writer) fits(k *Container, pages, recordBytes int) bool {
	t := k.tail
	entries := len(t.entries) + format.EntryBytes + len(t.records) + recordBytes
	if t.header < 0 || len(t.records)+recordBytes > format.BatchRecordBytes {
		pages, entries = pages+1, entries+format.EntryBytes
	}
	return k.end+pages+format.SummaryPages(entries) <= w.flash.Pages
}

func (w *writer) openBatch(k *Container, commit format.CommitNo) {
	w.attachBuffer(k)
	k.tail.header, k.tail.extendable = k.end, -1
	k.end++
	k.lastCommit = commit
	w.batches++
	w.batching = append(w.batching, k)
}

func (w *writer) closeBatch(k *Container, commit format.CommitNo) {
	t := k.tail
	if t.header < 0 {
		return
	}
	start := len(t.entries)
	t.entries = format.Batch{Commit: commit, Page: t.header, Pages: k.end - t.header - 1, Records: t.records}.AppendEntry(t.entries)
	s := w.enqueue(k, t.header, k.end-t.header)
	s.headers = append(s.headers, header{t.header, t.entries[start:]})
	t.header, t.records = -1, t.records[:0]
	w.batching = slices.DeleteFunc(w.batching, func(o *Container) bool { return o == k })
}

func (w *writer) closeBatches(commit format.CommitNo) {
	for len(w.batching) > 0 {
		w.closeBatch(w.batching[0], commit)
	}
}

// OpenContainer returns the container that a stream appends to, or nil.
func (l *Log) OpenContainer(s policy.Stream) *Container { return l.writer.streams[s] }

// Seal ends a container with its summary. It passes over one that is nil or not open.
func (l *Log) Seal(k *Container) {
	w := &l.writer
	if k == nil || k.state != format.Open {
		return
	}
	w.closeBatch(k, l.commits.open)
	w.attachBuffer(k)
	pages := format.SummaryPages(len(k.tail.entries))
	w.enqueue(k, l.Flash.Pages-pages, pages).summary = k.tail.entries
	l.wear.pages += uint64(pages)
	k.state, k.runs, w.streams[k.stream] = format.Sealed, slices.Clone(k.runs), nil
	l.Queue(k)
	l.Space.costs.add(k)
	l.OnSeal(k)
	l.Busy.Raise()
}

// SealAll seals every open container.
func (l *Log) SealAll() {
	for _, k := range l.writer.streams {
		l.Seal(k)
	}
}

// TakesBlocks reports whether the log can take another block without a commit, a write or a free container more.
func (l *Log) TakesBlocks() bool {
	return l.failure == nil && l.Space.Free() > l.Space.Reserves.Data && !l.Crowded() &&
		l.writer.buffers*l.Flash.Pages*block.Size < maxBufferBytes
}

// FreePages counts the pages that can be written once the open commit is durable.
func (l *Log) FreePages() int64 {
	pages := int64(l.Space.Free()+l.Space.Released()) * int64(l.Flash.Pages)
	for _, k := range l.writer.streams {
		if k != nil {
			pages += int64(l.Flash.Pages - k.end)
		}
	}
	return pages
}
