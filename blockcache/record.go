package blockcache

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
type recordKind uint8

const (
	// kindData: file n, first block n, then a CRC for each block. The records of a batch take its data pages in order.
	kindData recordKind = 1
	// kindBadData is kindData for dirty blocks that were already damaged when they were copied.
	kindBadData recordKind = 2
	// kindContainer: container n, epoch n, erases n, state n, stream n, end n, bitmaps n (0 to 2), live, dirty.
	kindContainer recordKind = 3
	// kindFile: id n, and unless it is gone: flags n, identity (3 n), base size n, base mtime, base ctime, size n, backed n, mtime.
	// With the writing flag, evidence may follow.
	kindFile recordKind = 4
	// kindNote: id n, part n, and unless it is gone the part's bytes.
	kindNote recordKind = 5
	// kindCommit ends a commit: batches n, horizon n, next file n, time, pages written n, age in seconds n.
	kindCommit recordKind = 6

	kindOptional recordKind = 0x80

	recordPrefix = 3
)

func startRecord(p []byte, kind recordKind) []byte { return append(p, byte(kind), 0, 0) }

// endRecord sets the length of a record that fills p.
func endRecord(p []byte) []byte {
	le.PutUint16(p[1:], uint16(len(p)-recordPrefix))
	return p
}

type dataRecord struct {
	key  policy.Key
	page int
	sums []byte
	bad  bool
}

func (r dataRecord) count() int       { return len(r.sums) / 4 }
func (r dataRecord) sum(i int) uint32 { return le.Uint32(r.sums[4*i:]) }

type containerRecord struct {
	id          flashdev.Container
	epoch       epoch
	erases      uint32
	state       containerState
	stream      policy.Stream
	end         int
	live, dirty []byte
}

func (k *container) encode(p []byte) []byte {
	var maps []bitmap
	if k.dirtyCount > 0 {
		maps = []bitmap{k.live, k.dirty}
	} else if k.liveCount > 0 {
		maps = []bitmap{k.live}
	}
	p = appendNumbers(startRecord(p, kindContainer), uint64(k.id), uint64(k.epoch), uint64(k.erases),
		uint64(k.state), uint64(k.stream), uint64(k.end), uint64(len(maps)))
	for _, m := range maps {
		for _, word := range m {
			p = le.AppendUint64(p, word)
		}
	}
	return endRecord(p)
}

func (d *decoder) containerRecord(geo flashdev.Geometry) containerRecord {
	r := containerRecord{
		id: flashdev.Container(d.count(geo.Containers - 1)), epoch: epoch(d.number()), erases: uint32(d.upTo(math.MaxUint32)),
		state: containerState(d.upTo(uint64(stateAbandoned))), stream: policy.Stream(d.upTo(math.MaxUint16)), end: d.count(geo.Pages),
	}
	maps, size := d.count(2), 8*bitmapWords(geo.Pages)
	if maps > 0 {
		r.live = d.bytes(size)
	}
	if maps > 1 {
		r.dirty = d.bytes(size)
	}
	return r
}

type fileFlags uint8

const (
	// flagWriting: we may have changed backing since base was durable there.
	flagWriting fileFlags = 1 << iota
	// flagCut: backing must be truncated to backed before anything is written to it.
	flagCut
	// flagTimed: backing is owed mtime.
	flagTimed
	flagPinned
)

// fingerprint tells whether a backing file has changed.
type fingerprint struct {
	size         int64
	mtime, ctime hdd.Time
}

func fingerprintOf(a hdd.Attr) fingerprint { return fingerprint{a.Size, a.Mtime, a.Ctime} }

// stillEmpty reports that neither has any content, whatever has moved the times.
func (a fingerprint) stillEmpty(b fingerprint) bool { return a.size == 0 && b.size == 0 }

// fileState is what the log keeps of a file.
type fileState struct {
	identity hdd.Identity
	// base is backing as we last saw or left it.
	base fingerprint
	// size and mtime are what the application sees. Bytes that are not cached
	// come from backing below backed, and are zeros from there on.
	size, backed int64
	mtime        hdd.Time
	flags        fileFlags
}

// sameContent ignores ctime, which a new name or mode changes too.
func (s *fileState) sameContent(a, b fingerprint) bool {
	return a.size == b.size && (a.mtime == b.mtime || !s.identity.Stable() && a.mtime.SameRounded(b.mtime))
}

func (s *fileState) is(flag fileFlags) bool { return s.flags&flag != 0 }

func (f *File) encode(p []byte) []byte {
	p = appendNumbers(startRecord(p, kindFile), uint64(f.id))
	if !f.gone {
		f.noteLogged()
		p = appendNumbers(p, uint64(f.flags), f.identity.Volume, f.identity.Inode, f.identity.Birth, uint64(f.base.size))
		p = appendTime(appendTime(p, f.base.mtime), f.base.ctime)
		p = appendTime(appendNumbers(p, uint64(f.size), uint64(f.backed)), f.mtime)
		if f.work != nil && f.work.evidence != nil {
			p = f.work.evidence.encode(p)
		}
	}
	return endRecord(p)
}

type fileRecord struct {
	id   fileID
	gone bool
	fileState
	evidence *evidence
}

func (d *decoder) fileRecord() fileRecord {
	r := fileRecord{id: fileID(d.upTo(maxFile))}
	if r.gone = len(d.rest) == 0; r.gone {
		return r
	}
	r.flags = fileFlags(d.upTo(uint64(2*flagPinned - 1)))
	r.identity = hdd.Identity{Volume: d.number(), Inode: d.number(), Birth: d.number()}
	r.base = fingerprint{d.size(), d.time(), d.time()}
	r.size, r.backed, r.mtime = d.size(), d.size(), d.time()
	if len(d.rest) > 0 && r.is(flagWriting) {
		r.evidence = d.evidence()
	}
	if r.backed > r.size {
		d.refuse()
	}
	return r
}

func (n *notePart) encode(p []byte) []byte {
	p = appendNumbers(startRecord(p, kindNote), uint64(n.key.id), uint64(n.key.part))
	return endRecord(append(p, n.text...))
}

type noteRecord struct {
	key  noteKey
	text []byte
}

type commitRecord struct {
	batches int
	// horizon is the oldest commit whose items count.
	horizon  commitNo
	nextFile fileID
	// alive is a little after the commit.
	alive hdd.Time
	wear  lifetime
}

// commitRecordBytes bounds the encoded size.
const commitRecordBytes = 72

func (r commitRecord) encode(p []byte) []byte {
	p = appendNumbers(startRecord(p, kindCommit), uint64(r.batches), uint64(r.horizon), uint64(r.nextFile))
	return endRecord(appendNumbers(appendTime(p, r.alive), r.wear.pages, r.wear.seconds))
}

// records is the content of one batch. It points into the batch's bytes.
type records struct {
	data       []dataRecord
	containers []sized[containerRecord]
	files      []sized[fileRecord]
	notes      []sized[noteRecord]
	commit     *commitRecord
}

// sized is a record with its encoded length.
type sized[T containerRecord | fileRecord | noteRecord] struct {
	record T
	bytes  int
}

func decodeRecords(b batch, geo flashdev.Geometry) (records, error) {
	var all records
	page := b.page + 1
	for rest := b.records; len(rest) > 0; {
		if len(rest) < recordPrefix || len(rest) < recordPrefix+int(le.Uint16(rest[1:])) {
			return all, fmt.Errorf("%w: a record runs past its batch", ErrCorrupt)
		}
		kind, size := recordKind(rest[0]), recordPrefix+int(le.Uint16(rest[1:]))
		d := decoder{rest: rest[recordPrefix:size]}
		rest = rest[size:]
		switch kind {
		case kindData, kindBadData:
			key := policy.Key{File: fileID(d.upTo(maxFile)), Block: blockNo(d.upTo(math.MaxInt64 / blockSize))}
			r := dataRecord{key, page, d.rest, kind == kindBadData}
			if page += r.count(); r.count() == 0 || page > b.end() {
				d.refuse()
			}
			all.data = append(all.data, r)
		case kindContainer:
			all.containers = append(all.containers, sized[containerRecord]{d.containerRecord(geo), size})
		case kindFile:
			all.files = append(all.files, sized[fileRecord]{d.fileRecord(), size})
		case kindNote:
			key := noteKey{NoteID(d.upTo(maxFile)), d.count(math.MaxUint16)}
			all.notes = append(all.notes, sized[noteRecord]{noteRecord{key, d.rest}, size})
		case kindCommit:
			all.commit = &commitRecord{d.count(math.MaxInt32), commitNo(d.upTo(uint64(b.commit))), fileID(d.upTo(maxFile)),
				d.time(), lifetime{d.number(), d.number()}}
		default:
			if kind&kindOptional == 0 {
				return all, fmt.Errorf("%w: it holds a record of kind %d", ErrVersion, kind)
			}
		}
		if d.bad {
			return all, fmt.Errorf("%w: a record of kind %d is malformed", ErrCorrupt, kind)
		}
	}
	return all, nil
}
