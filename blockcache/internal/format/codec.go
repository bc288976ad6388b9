package format

import (
	"encoding/binary"
	"hash/crc32"
	"math"
	"time"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/hdd"
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// Checksum is the CRC-32C that guards every block and header.
func Checksum(p []byte) uint32 { return crc32.Checksum(p, castagnoli) }

func appendNumbers(p []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		p = binary.AppendUvarint(p, n)
	}
	return p
}

// TimeOf is t as records and backing hold it.
func TimeOf(t time.Time) hdd.Time { return hdd.Time{Sec: t.Unix(), Nsec: uint32(t.Nanosecond())} }

func appendTime(p []byte, t hdd.Time) []byte {
	return le.AppendUint32(binary.AppendVarint(p, t.Sec), t.Nsec)
}

// decoder reads fields from untrusted bytes. After the first bad one, all are zero.
type decoder struct {
	rest []byte
	bad  bool
}

func (d *decoder) refuse() {
	d.rest, d.bad = nil, true
}

func (d *decoder) bytes(n int) []byte {
	if n > len(d.rest) {
		d.refuse()
		return nil
	}
	p := d.rest[:n:n]
	d.rest = d.rest[n:]
	return p
}

func (d *decoder) upTo(limit uint64) uint64 {
	v, n := binary.Uvarint(d.rest)
	if n <= 0 || v > limit {
		d.refuse()
		return 0
	}
	d.rest = d.rest[n:]
	return v
}

func (d *decoder) number() uint64           { return d.upTo(math.MaxUint64) }
func (d *decoder) size() int64              { return int64(d.upTo(math.MaxInt64)) }
func (d *decoder) count(limit int) int      { return int(d.upTo(uint64(limit))) }
func (d *decoder) counted(limit int) []byte { return d.bytes(d.count(limit)) }
func (d *decoder) id() ID                   { return ID(d.upTo(MaxID)) }
func (d *decoder) blockNo() block.No        { return block.No(d.upTo(math.MaxInt64 / block.Size)) }

func (d *decoder) time() hdd.Time {
	sec, n := binary.Varint(d.rest)
	if n <= 0 || len(d.rest) < n+4 || le.Uint32(d.rest[n:]) > hdd.MaxNsec {
		d.refuse()
		return hdd.Time{}
	}
	t := hdd.Time{Sec: sec, Nsec: le.Uint32(d.rest[n:])}
	d.rest = d.rest[n+4:]
	return t
}
