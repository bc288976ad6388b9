package format

import (
	"fmt"
	"math"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/policy"
)

// A record is
//
//	| kind (1 byte) | length (2 bytes) | payload |
//
// A reader ignores bytes after the fields that it knows, and whole records
// whose kind has the optional bit; any other unknown kind is refused.
type kind uint8

const (
	// kindData: file n, first block n, then a CRC for each block. The records of a batch take its data pages in order.
	kindData kind = 1
	// kindDamaged is kindData for dirty blocks that were already damaged when they were copied.
	kindDamaged kind = 2
	// kindContainer: container n, epoch n, erases n, state n, stream n, end n, bitmaps n (0 to 2), live, dirty.
	kindContainer kind = 3
	// kindFile: id n, and unless it is gone: flags n, identity (3 n), base size n, base mtime, base ctime, size n, backed n, mtime.
	// With the writing flag, evidence may follow.
	kindFile kind = 4
	// kindUser: id n, part n, and unless it is gone the part's bytes.
	kindUser kind = 5
	// kindCommit ends a commit: batches n, horizon n, next id n, time, pages written n, age in seconds n.
	kindCommit kind = 6

	kindOptional kind = 0x80

	recordPrefix = 3

	// DataRecordBytes bounds what one more block adds to a batch's records.
	DataRecordBytes = recordPrefix + 8 + 8 + 4
	// CommitRecordBytes bounds a CommitRecord.
	CommitRecordBytes = 72
)

// Every Append method below adds one whole record to p.

func startRecord(p []byte, k kind) (grown []byte, start int) { return append(p, byte(k), 0, 0), len(p) }

// endRecord sets the length of the last record, which begins at start.
func endRecord(p []byte, start int) []byte {
	le.PutUint16(p[start+1:], uint16(len(p)-start-recordPrefix))
	return p
}

// DataRecord says which blocks lie on consecutive pages.
type DataRecord struct {
	Key  policy.Key
	Page int
	// Damaged is set if the pages are known not to match their checksums.
	Damaged bool
	sums    []byte
}

// Count counts the blocks.
func (r DataRecord) Count() int { return len(r.sums) / 4 }

// Sum is the checksum of the i-th block.
func (r DataRecord) Sum(i int) uint32 { return le.Uint32(r.sums[4*i:]) }

// StartData opens a data record at the end of p. ExtendData must follow.
func StartData(p []byte, first policy.Key, damaged bool) []byte {
	k := kindData
	if damaged {
		k = kindDamaged
	}
	p, _ = startRecord(p, k)
	return appendNumbers(p, uint64(first.File), uint64(first.Block))
}

// ExtendData adds a block to the data record that begins at start and ends p.
func ExtendData(p []byte, start int, sum uint32) []byte {
	return endRecord(le.AppendUint32(p, sum), start)
}

// ContainerState is a stage in one use of a container.
type ContainerState uint8

const (
	Free ContainerState = iota
	// Open takes appends.
	Open
	// Sealed ends with a summary.
	Sealed
	// Abandoned was open at a crash, so it has no summary.
	Abandoned
)

// ContainerRecord is the state of a container.
type ContainerRecord struct {
	ID     flashdev.Container
	Epoch  Epoch
	Erases uint32
	State  ContainerState
	Stream policy.Stream
	End    int
	// Live is nil if no page is live, and Dirty if none is dirty.
	Live, Dirty Bitmap
}

func (r ContainerRecord) Append(p []byte) []byte {
	bitmaps := []Bitmap{r.Live, r.Dirty}
	for len(bitmaps) > 0 && bitmaps[len(bitmaps)-1] == nil {
		bitmaps = bitmaps[:len(bitmaps)-1]
	}
	p, start := startRecord(p, kindContainer)
	p = appendNumbers(p, uint64(r.ID), uint64(r.Epoch), uint64(r.Erases), uint64(r.State), uint64(r.Stream), uint64(r.End), uint64(len(bitmaps)))
	for _, b := range bitmaps {
		for _, word := range b {
			p = le.AppendUint64(p, word)
		}
	}
	return endRecord(p, start)
}

func (d *decoder) containerRecord(geo flashdev.Geometry) ContainerRecord {
	r := ContainerRecord{
		ID: flashdev.Container(d.count(geo.Containers - 1)), Epoch: Epoch(d.number()), Erases: uint32(d.upTo(math.MaxUint32)),
		State: ContainerState(d.upTo(uint64(Abandoned))), Stream: policy.Stream(d.upTo(math.MaxUint16)), End: d.count(geo.Pages),
	}
	bitmaps := d.count(2)
	if bitmaps > 0 {
		r.Live = d.bitmap(geo.Pages)
	}
	if bitmaps > 1 {
		r.Dirty = d.bitmap(geo.Pages)
	}
	return r
}

// UserKey names one part of a record that the engine keeps for its caller.
type UserKey struct {
	ID   ID
	Part int
}

// UserRecord is such a part. An empty Value makes it a tombstone.
type UserRecord struct {
	Key   UserKey
	Value []byte
}

func (r UserRecord) Append(p []byte) []byte {
	p, start := startRecord(p, kindUser)
	return endRecord(append(appendNumbers(p, uint64(r.Key.ID), uint64(r.Key.Part)), r.Value...), start)
}

// CommitRecord ends a commit.
type CommitRecord struct {
	Batches int
	// Horizon is the oldest commit whose records count.
	Horizon CommitNo
	NextID  ID
	// Alive is a little after the commit.
	Alive hdd.Time
	Wear  Lifetime
}

func (r CommitRecord) Append(p []byte) []byte {
	p, start := startRecord(p, kindCommit)
	p = appendNumbers(p, uint64(r.Batches), uint64(r.Horizon), uint64(r.NextID))
	return endRecord(appendNumbers(appendTime(p, r.Alive), r.Wear.Pages, r.Wear.Seconds), start)
}

// Records is the content of one batch. Data and Users point into the batch's bytes.
type Records struct {
	Data       []DataRecord
	Containers []Sized[ContainerRecord]
	Files      []Sized[FileRecord]
	Users      []Sized[UserRecord]
	Commit     *CommitRecord
}

// Sized is a record with its encoded length.
type Sized[T ContainerRecord | FileRecord | UserRecord] struct {
	Record T
	Bytes  int
}

// DecodeRecords reads all records of a batch.
func DecodeRecords(b Batch, geo flashdev.Geometry) (Records, error) {
	var all Records
	page := b.Page + 1
	for rest := b.Records; len(rest) > 0; {
		if len(rest) < recordPrefix || len(rest) < recordPrefix+int(le.Uint16(rest[1:])) {
			return all, fmt.Errorf("%w: a record runs past its batch", ErrCorrupt)
		}
		k, size := kind(rest[0]), recordPrefix+int(le.Uint16(rest[1:]))
		d := decoder{rest: rest[recordPrefix:size]}
		rest = rest[size:]
		switch k {
		case kindData, kindDamaged:
			key := policy.Key{File: d.id(), Block: d.blockNo()}
			r := DataRecord{key, page, k == kindDamaged, d.rest}
			if page += r.Count(); r.Count() == 0 || page > b.End() {
				d.refuse()
			}
			all.Data = append(all.Data, r)
		case kindContainer:
			all.Containers = append(all.Containers, Sized[ContainerRecord]{d.containerRecord(geo), size})
		case kindFile:
			all.Files = append(all.Files, Sized[FileRecord]{d.fileRecord(), size})
		case kindUser:
			key := UserKey{d.id(), d.count(math.MaxUint16)}
			all.Users = append(all.Users, Sized[UserRecord]{UserRecord{key, d.rest}, size})
		case kindCommit:
			all.Commit = &CommitRecord{d.count(math.MaxInt32), CommitNo(d.upTo(uint64(b.Commit))), d.id(), d.time(), Lifetime{d.number(), d.number()}}
		default:
			if k&kindOptional == 0 {
				return all, fmt.Errorf("%w: it holds a record of kind %d", ErrVersion, k)
			}
		}
		if d.bad {
			return all, fmt.Errorf("%w: a record of kind %d is malformed", ErrCorrupt, k)
		}
	}
	return all, nil
}
