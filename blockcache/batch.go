package blockcache

// A container holds batches from its first page on, and a summary at its end.
//
//	| header | data ... | header | data ... | unused | summary |
//
// A header is one page. Integers are little-endian; "n" is an unsigned varint.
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
	// entryBytes bounds an entry's four numbers.
	entryBytes = 16
	// batchRecordBytes is the room for records in a header.
	batchRecordBytes = blockSize - stampBytes - entryBytes
)

// cacheID is random, so that no file's content can pass for a header.
type cacheID [16]byte

// stamp opens a header and closes a summary.
type stamp struct {
	cache     cacheID
	epoch     epoch
	container uint32
	// extra is a header's page, or the length of a summary's entries.
	extra uint32
}

func (s stamp) put(p []byte, magic string) {
	copy(p, magic)
	copy(p[8:], s.cache[:])
	le.PutUint64(p[24:], uint64(s.epoch))
	le.PutUint32(p[32:], s.container)
	le.PutUint32(p[36:], s.extra)
}

func stampIn(p []byte, magic string) (stamp, bool) {
	return stamp{cacheID(p[8:24]), epoch(le.Uint64(p[24:])), le.Uint32(p[32:]), le.Uint32(p[36:])}, string(p[:4]) == magic
}

// batch is a header and the data pages that follow it.
type batch struct {
	commit      commitNo
	page, pages int
	records     []byte
}

func (b batch) end() int { return b.page + 1 + b.pages }

func (b batch) appendEntry(p []byte) []byte {
	p = appendNumbers(p, uint64(b.commit), uint64(b.page), uint64(b.pages), uint64(len(b.records)))
	return append(p, b.records...)
}

func (d *decoder) entry(pages int) batch {
	b := batch{commit: commitNo(d.number()), page: d.count(pages), pages: d.count(pages), records: d.counted(batchRecordBytes)}
	if b.end() > pages {
		d.refuse()
	}
	return b
}

func encodeHeader(page []byte, s stamp, entry []byte) {
	s.put(page, batchMagic)
	clear(page[stampBytes+copy(page[stampBytes:], entry):])
	le.PutUint32(page[4:], checksum(page[8:]))
}

func decodeHeader(page []byte, pages int) (stamp, batch, bool) {
	s, ok := stampIn(page, batchMagic)
	if !ok || le.Uint32(page[4:]) != checksum(page[8:]) {
		return s, batch{}, false
	}
	d := decoder{rest: page[stampBytes:]}
	b := d.entry(pages)
	return s, b, !d.bad && b.page == int(s.extra)
}

func summaryPages(entries int) int { return (entries + stampBytes + blockSize - 1) / blockSize }

func summarySum(entries, footer []byte) uint32 {
	return checksum(entries) ^ checksum(footer[8:])
}

// encodeSummary fills the container's last pages.
func encodeSummary(last []byte, s stamp, entries []byte) {
	footer := last[len(last)-stampBytes:]
	start := len(last) - stampBytes - len(entries)
	clear(last[:start])
	copy(last[start:], entries)
	s.extra = uint32(len(entries))
	s.put(footer, summaryMagic)
	le.PutUint32(footer[4:], summarySum(entries, footer))
}

// decodeSummary reads the batches from as many of the container's last pages as the footer asks for.
func decodeSummary(last []byte, pages int) ([]batch, bool) {
	footer := last[len(last)-stampBytes:]
	s, ok := stampIn(footer, summaryMagic)
	start := int64(len(last)) - stampBytes - int64(s.extra)
	if !ok || start < 0 {
		return nil, false
	}
	d := decoder{rest: last[start : len(last)-stampBytes]}
	if le.Uint32(footer[4:]) != summarySum(d.rest, footer) {
		return nil, false
	}
	var batches []batch
	for end := 0; len(d.rest) > 0; {
		b := d.entry(pages)
		if d.bad || b.page != end {
			return nil, false
		}
		batches, end = append(batches, b), b.end()
	}
	return batches, true
}
