package format

import (
	"math"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/base/span"
)

// FileFlags say what backing is owed, and whether the file is pinned.
type FileFlags uint8

const (
	// Writing: we may have changed backing since Base was durable there.
	Writing FileFlags = 1 << iota
	// Cut: backing must be truncated to Backed before anything is written to it.
	Cut
	// Timed: backing is owed Mtime.
	Timed
	Pinned
)

// Fingerprint tells whether a backing file has changed.
type Fingerprint struct {
	Size         int64
	Mtime, Ctime hdd.Time
}

// UnknownSize is the size in a fingerprint that is to match no file.
const UnknownSize = math.MaxInt64 / block.Size * block.Size

// FingerprintOf is the fingerprint of a file with those attributes.
func FingerprintOf(a hdd.Attr) Fingerprint { return Fingerprint{a.Size, a.Mtime, a.Ctime} }

// FileState is what the log keeps of a file.
type FileState struct {
	Identity hdd.Identity
	// Base is backing as we last saw or left it.
	Base Fingerprint
	// Size and Mtime are what the application sees. Bytes that are not cached
	// come from backing below Backed, and are zeros from there on.
	Size, Backed int64
	Mtime        hdd.Time
	Flags        FileFlags
}

// Is reports whether any of the flags is set.
func (s *FileState) Is(flags FileFlags) bool { return s.Flags&flags != 0 }

// FileRecord is a file, or if Gone its tombstone.
type FileRecord struct {
	ID   ID
	Gone bool
	FileState
	Evidence *Evidence
}

func (r FileRecord) Append(p []byte) []byte {
	p, start := startRecord(p, kindFile)
	if p = appendNumbers(p, uint64(r.ID)); r.Gone {
		return endRecord(p, start)
	}
	p = appendNumbers(p, uint64(r.Flags), r.Identity.Volume, r.Identity.Inode, r.Identity.Birth, uint64(r.Base.Size))
	p = appendTime(appendTime(p, r.Base.Mtime), r.Base.Ctime)
	p = appendTime(appendNumbers(p, uint64(r.Size), uint64(r.Backed)), r.Mtime)
	if r.Evidence != nil {
		p = r.Evidence.append(p)
	}
	return endRecord(p, start)
}

func (d *decoder) fileRecord() FileRecord {
	r := FileRecord{ID: d.id()}
	if r.Gone = len(d.rest) == 0; r.Gone {
		return r
	}
	r.Flags = FileFlags(d.upTo(uint64(2*Pinned - 1)))
	r.Identity = hdd.Identity{Volume: d.number(), Inode: d.number(), Birth: d.number()}
	r.Base = Fingerprint{d.size(), d.time(), d.time()}
	r.Size, r.Backed, r.Mtime = d.size(), d.size(), d.time()
	if len(d.rest) > 0 && r.Is(Writing) {
		r.Evidence = d.evidence()
	}
	if r.Backed > r.Size {
		d.refuse()
	}
	return r
}

// Evidence follows the other fields of a file's record. Package evidence gives it its meaning.
//
//	| size n | floor n | limit n | count n | (block n, 8 checksums of 2 bytes) ... |
//	| count n | (from n, to n) ... | count n | 8 bytes ... |
type Evidence struct {
	// Size is backing's before our changes. They leave it between Floor and Limit.
	Size, Floor, Limit int64
	// Samples are of the content before the changes, in order.
	Samples []Sample
	// Loose is the bytes that may hold anything.
	Loose span.Set
	// Prefixes lists what the file's first bytes were and what we wrote there, loose or not. Nil says nothing.
	Prefixes []Prefix
}

const (
	SectorSize = 512
	Sectors    = block.Size / SectorSize

	MaxSamples  = 13
	MaxLoose    = 8
	MaxPrefixes = 32
)

// Prefix is a file's first bytes, padded with zeros.
type Prefix [8]byte

// Sample has a checksum for each sector of a block, since a power cut can tear a block.
type Sample struct {
	Block block.No
	Sums  [Sectors]uint16
}

// Bytes estimates the encoded size.
func (e *Evidence) Bytes() int {
	return 12 + len(e.Samples)*(2+2*Sectors) + len(e.Loose)*12 + len(e.Prefixes)*len(Prefix{})
}

func (e *Evidence) append(p []byte) []byte {
	p = appendNumbers(p, uint64(e.Size), uint64(e.Floor), uint64(e.Limit), uint64(len(e.Samples)))
	for _, s := range e.Samples {
		p = appendNumbers(p, uint64(s.Block))
		for _, sum := range s.Sums {
			p = le.AppendUint16(p, sum)
		}
	}
	p = appendNumbers(p, uint64(len(e.Loose)))
	for _, s := range e.Loose {
		p = appendNumbers(p, uint64(s.From), uint64(s.To))
	}
	p = appendNumbers(p, uint64(len(e.Prefixes)))
	for _, prefix := range e.Prefixes {
		p = append(p, prefix[:]...)
	}
	return p
}

func (d *decoder) evidence() *Evidence {
	e := &Evidence{Size: d.size(), Floor: d.size(), Limit: d.size()}
	for range d.count(MaxSamples) {
		s := Sample{Block: d.blockNo()}
		for i, sums := 0, d.bytes(2*Sectors); i < len(sums)/2; i++ {
			s.Sums[i] = le.Uint16(sums[2*i:])
		}
		e.Samples = append(e.Samples, s)
	}
	for range d.count(MaxLoose) {
		e.Loose = e.Loose.Add(d.size(), d.size())
	}
	for range d.count(MaxPrefixes) {
		var prefix Prefix
		copy(prefix[:], d.bytes(len(prefix)))
		e.Prefixes = append(e.Prefixes, prefix)
	}
	return e
}
