package format

import (
	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/flashdev"
)

// A container holds batches from its first page on, and a summary at its end.
//
//	| header | data ... | header | data ... | unused | summary |
//
// A header is one page.
//
//	0      4     8          24      32          36     40
//	| HYBB | CRC | cache id | epoch | container | page | entry ...
//
// The CRC covers the rest of the page. An entry describes one batch:
//
//	| commit n | header page n | data pages n | length n | records |
//
// The summary is every batch's entry, then a footer in the container's last
// 40 bytes. Its CRC covers the entries and the footer's last 32 bytes.
//
//	| entries | HYBS | CRC | cache id | epoch | container | length of entries |
const (
	batchMagic   = "HYBB"
	summaryMagic = "HYBS"
	stampBytes   = 40
	// EntryBytes bounds an entry's four numbers.
	EntryBytes = 16
	// BatchRecordBytes is the room for records in a header.
	BatchRecordBytes = block.Size - stampBytes - EntryBytes
)

// CacheID is random, so that no file's content can pass for a header.
type CacheID [16]byte

// Stamp says which use of which container a header or a summary belongs to.
type Stamp struct {
	Cache     CacheID
	Epoch     Epoch
	Container flashdev.Container
}

func (s Stamp) put(p []byte, magic string, extra int) {
	copy(p, magic)
	copy(p[8:], s.Cache[:])
	le.PutUint64(p[24:], uint64(s.Epoch))
	le.PutUint32(p[32:], uint32(s.Container))
	le.PutUint32(p[36:], uint32(extra))
}

func stampIn(p []byte, magic string) (s Stamp, extra int64, ok bool) {
	s = Stamp{CacheID(p[8:24]), Epoch(le.Uint64(p[24:])), flashdev.Container(le.Uint32(p[32:]))}
	return s, int64(le.Uint32(p[36:])), string(p[:4]) == magic
}

// Batch is a header, at Page, and the data pages that follow it.
type Batch struct {
	Commit      CommitNo
	Page, Pages int
	Records     []byte
}

// End is the first page after the batch.
func (b Batch) End() int { return b.Page + 1 + b.Pages }

// AppendEntry appends the batch's entry to p.
func (b Batch) AppendEntry(p []byte) []byte {
	p = appendNumbers(p, uint64(b.Commit), uint64(b.Page), uint64(b.Pages), uint64(len(b.Records)))
	return append(p, b.Records...)
}

func (d *decoder) entry(pages int) Batch {
	b := Batch{Commit: CommitNo(d.number()), Page: d.count(pages), Pages: d.count(pages), Records: d.counted(BatchRecordBytes)}
	if b.End() > pages {
		d.refuse()
	}
	return b
}

// EncodeHeader fills dst with the header that belongs at that page of its container.
func EncodeHeader(dst []byte, s Stamp, page int, entry []byte) {
	s.put(dst, batchMagic, page)
	clear(dst[stampBytes+copy(dst[stampBytes:], entry):])
	le.PutUint32(dst[4:], Checksum(dst[8:]))
}

// DecodeHeader reads a header of a container of so many pages. The batch points into src.
func DecodeHeader(src []byte, pages int) (Stamp, Batch, bool) {
	s, page, ok := stampIn(src, batchMagic)
	if !ok || le.Uint32(src[4:]) != Checksum(src[8:]) {
		return s, Batch{}, false
	}
	d := decoder{rest: src[stampBytes:]}
	b := d.entry(pages)
	return s, b, !d.bad && int64(b.Page) == page
}

// SummaryPages is the size of a summary that has so many bytes of entries.
func SummaryPages(entries int) int { return (entries + stampBytes + block.Size - 1) / block.Size }

func summarySum(entries, footer []byte) uint32 {
	return Checksum(entries) ^ Checksum(footer[8:])
}

// EncodeSummary fills the container's last pages.
func EncodeSummary(last []byte, s Stamp, entries []byte) {
	footer := last[len(last)-stampBytes:]
	start := len(last) - stampBytes - len(entries)
	clear(last[:start])
	copy(last[start:], entries)
	s.put(footer, summaryMagic, len(entries))
	le.PutUint32(footer[4:], summarySum(entries, footer))
}

// DecodeFooter finds, in the last page of a container of so many pages, how many pages its summary claims.
func DecodeFooter(last []byte, pages int) (s Stamp, summaryPages int, ok bool) {
	s, entries, ok := stampIn(last[len(last)-stampBytes:], summaryMagic)
	if !ok || entries > int64(pages*block.Size-stampBytes) {
		return s, 0, false
	}
	return s, SummaryPages(int(entries)), true
}

// DecodeSummary reads the batches from those pages. They point into last.
func DecodeSummary(last []byte, pages int) ([]Batch, bool) {
	footer := last[len(last)-stampBytes:]
	_, entries, ok := stampIn(footer, summaryMagic)
	start := int64(len(last)) - stampBytes - entries
	if !ok || start < 0 {
		return nil, false
	}
	d := decoder{rest: last[start : len(last)-stampBytes]}
	if le.Uint32(footer[4:]) != summarySum(d.rest, footer) {
		return nil, false
	}
	var batches []Batch
	for end := 0; len(d.rest) > 0; {
		b := d.entry(pages)
		if d.bad || b.Page != end {
			return nil, false
		}
		batches, end = append(batches, b), b.End()
	}
	return batches, true
}
