package tree

import (
	"encoding/binary"
	"math"
	"math/bits"

	"github.com/hybridfs/hybridfs/hdd"
)

// In the drawings of this package, "n" is an unsigned varint, "i" a signed one, and a text is a length n and its bytes.

func appendNumbers(p []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		p = binary.AppendUvarint(p, n)
	}
	return p
}

func appendText(p []byte, text string) []byte {
	return append(binary.AppendUvarint(p, uint64(len(text))), text...)
}

// appendTime writes | seconds since base i | nanoseconds (4 bytes) |.
func appendTime(p []byte, t hdd.Time, base int64) []byte {
	return binary.LittleEndian.AppendUint32(binary.AppendVarint(p, t.Sec-base), t.Nsec)
}

func numberBytes(n uint64) int { return (bits.Len64(n|1) + 6) / 7 }

// bit returns the flag if it is set.
func bit(set bool, flag uint64) uint64 {
	if set {
		return flag
	}
	return 0
}

// decoder reads fields from untrusted bytes. After the first bad one, all are zero.
type decoder struct {
	rest string
	bad  bool
}

func (d *decoder) refuse() { d.rest, d.bad = "", true }

func (d *decoder) upTo(limit uint64) (n uint64) {
	for i := 0; i < len(d.rest) && i < binary.MaxVarintLen64; i++ {
		if n |= uint64(d.rest[i]&0x7f) << (7 * i); d.rest[i] < 0x80 && n <= limit {
			d.rest = d.rest[i+1:]
			return n
		} else if d.rest[i] < 0x80 {
			break
		}
	}
	d.refuse()
	return 0
}

func (d *decoder) number() uint64 { return d.upTo(math.MaxUint64) }
func (d *decoder) small() uint32  { return uint32(d.upTo(math.MaxUint32)) }
func (d *decoder) size() int64    { return int64(d.upTo(math.MaxInt64)) }
func (d *decoder) era() Era       { return Era(d.small()) }
func (d *decoder) text() string   { return d.bytes(d.number()) }

func (d *decoder) id() ID {
	id := ID(d.upTo(2*maxFiles - 1))
	if id.IsDir() && uint64(id>>1) >= maxDirs {
		d.refuse()
		return 0
	}
	return id
}

func (d *decoder) bytes(n uint64) (text string) {
	if n > uint64(len(d.rest)) {
		d.refuse()
		return ""
	}
	text, d.rest = d.rest[:n], d.rest[n:]
	return text
}

// fixed reads a little-endian number of so many bytes.
func (d *decoder) fixed(size uint64) (n uint64) {
	for i, b := range []byte(d.bytes(size)) {
		n |= uint64(b) << (8 * i)
	}
	return n
}

func (d *decoder) time(base int64) hdd.Time {
	zigzag := d.number()
	t := hdd.Time{Sec: base + (int64(zigzag>>1) ^ -int64(zigzag&1)), Nsec: uint32(d.fixed(4))}
	if t.Nsec > hdd.MaxNsec {
		d.refuse()
	}
	return t
}
