package blockcache

import (
	"bytes"
	"errors"
	"fmt"
	"math"

	"github.com/hybridfs/hybridfs/flashdev"
)

var (
	// ErrUnformatted is returned for a store that holds no cache yet.
	ErrUnformatted = errors.New("there is no cache here yet")
	// ErrVersion is returned for a cache in a format that this program does not know.
	ErrVersion = errors.New("the cache was written by a newer hybridfs")
)

// Labels 0 and 1 each hold the superblock. They are written one after the
// other, and the valid one with the higher serial counts.
//
//	0          8         12    16         32
//	| HYBRIDFS | version | CRC | cache id | serial n | mounts n | containers n | pages n | ending n | durable n |
//	| pages written n | age n | length n | owner | voids n | (after n, before n) ... |
//
// Labels 2 and 3 are hints, which may be missing. The first names a commit that
// was synced. The second says that the log of this mount owes backing nothing.
//
//	| HYBP | CRC | cache id | commit (8 bytes) |
//	| HYBQ | CRC | cache id | mounts (8 bytes) |
//
// Each CRC covers the rest of its page.
const (
	formatVersion = 1
	superMagic    = "HYBRIDFS"
	progressMagic = "HYBP"
	progressLabel = 2
	settledMagic  = "HYBQ"
	settledLabel  = 3

	maxOwnerBytes = 1024
	maxVoids      = 128
)

type superblock struct {
	id             cacheID
	serial, mounts uint64
	geometry       flashdev.Geometry
	ending         ending
	durable        commitNo
	wear           lifetime
	owner          []byte
	voids          []void
}

// ending is how the last mount ended. Unless it is endedNever, no commit follows durable.
type ending uint8

const (
	endedNever ending = iota
	endedOwing
	endedSettled
)

// void is the commits that a crash cut short. Parts of them may still be on flash.
type void struct{ after, before commitNo }

func (s *superblock) voided(n commitNo) bool {
	for _, v := range s.voids {
		if v.after < n && n < v.before {
			return true
		}
	}
	return false
}

func (s *superblock) encode() []byte {
	page := flashdev.Buffer(1)
	p := le.AppendUint32(append(page[:0], superMagic...), formatVersion)
	p = append(le.AppendUint32(p, 0), s.id[:]...)
	p = appendNumbers(p, s.serial, s.mounts, uint64(s.geometry.Containers), uint64(s.geometry.Pages), uint64(s.ending),
		uint64(s.durable), s.wear.pages, s.wear.seconds, uint64(len(s.owner)))
	p = appendNumbers(append(p, s.owner...), uint64(len(s.voids)))
	for _, v := range s.voids {
		p = appendNumbers(p, uint64(v.after), uint64(v.before))
	}
	le.PutUint32(page[12:], checksum(page[16:]))
	return page
}

func decodeSuperblock(page []byte) (superblock, error) {
	if string(page[:8]) != superMagic || le.Uint32(page[12:]) != checksum(page[16:]) {
		return superblock{}, fmt.Errorf("%w: its superblock is unreadable", ErrCorrupt)
	}
	if v := le.Uint32(page[8:]); v != formatVersion {
		return superblock{}, fmt.Errorf("%w: its format version is %d, and this one knows %d", ErrVersion, v, formatVersion)
	}
	d := decoder{rest: page[32:]}
	s := superblock{
		id: cacheID(page[16:32]), serial: d.number(), mounts: d.upTo(1<<(64-mountShift) - 2),
		geometry: flashdev.Geometry{Containers: d.count(math.MaxInt32), Pages: d.count(maxPages)},
		ending:   ending(d.upTo(uint64(endedSettled))), durable: commitNo(d.number()), wear: lifetime{d.number(), d.number()},
		owner: bytes.Clone(d.counted(maxOwnerBytes)),
	}
	for range d.count(maxVoids) {
		s.voids = append(s.voids, void{commitNo(d.number()), commitNo(d.number())})
	}
	if d.bad || (Layout{s.geometry, 1}).validate() != nil {
		return superblock{}, fmt.Errorf("%w: its superblock is malformed", ErrCorrupt)
	}
	return s, nil
}

// labels is what the start of a store says.
type labels struct {
	super superblock
	// stale is the copy that does not count, and so the one to overwrite first.
	stale int
	// damaged is set if that copy is not even valid.
	damaged bool
	// synced is a commit that is known to have been durable.
	synced commitNo
	// settled is set if backing has everything.
	settled bool
}

func readLabels(store flashdev.Store) (labels, error) {
	size, err := store.Size()
	if err != nil {
		return labels{}, err
	}
	if size == 0 {
		return labels{}, ErrUnformatted
	}
	if size < flashdev.Labels*blockSize {
		return labels{}, fmt.Errorf("%w: its file is only %d bytes long", ErrCorrupt, size)
	}
	pages := flashdev.Buffer(flashdev.Labels)
	readErr := readLabelPages(store, pages)
	first, firstErr := decodeSuperblock(pageOf(pages, 0))
	second, secondErr := decodeSuperblock(pageOf(pages, 1))
	l := labels{super: first, stale: 1, damaged: firstErr != nil || secondErr != nil}
	switch {
	case firstErr != nil && secondErr != nil:
		if readErr != nil {
			return labels{}, fmt.Errorf("read the cache's superblock: %w", readErr)
		}
		if isZero(pages) {
			return labels{}, ErrUnformatted
		}
		if errors.Is(secondErr, ErrVersion) {
			return labels{}, secondErr
		}
		return labels{}, firstErr
	case firstErr != nil || secondErr == nil && second.serial > first.serial:
		l.super, l.stale = second, 0
	}
	// A copy of another version is a newer program's unfinished work, unless it differs in nothing else.
	if err := errors.Join(firstErr, secondErr); errors.Is(err, ErrVersion) &&
		!bytes.Equal(pageOf(pages, 0)[12:], pageOf(pages, 1)[12:]) {
		return labels{}, err
	}
	if size < l.super.geometry.Bytes() {
		return labels{}, fmt.Errorf("%w: its file has %d bytes of %d", ErrCorrupt, size, l.super.geometry.Bytes())
	}
	l.synced = max(l.super.durable, commitNo(decodeHint(pageOf(pages, progressLabel), progressMagic, l.super.id)))
	l.settled = l.super.ending == endedSettled ||
		l.super.ending == endedNever && decodeHint(pageOf(pages, settledLabel), settledMagic, l.super.id) == max(l.super.mounts, 1)
	return l, nil
}

// readLabelPages blanks a label that cannot be read, since any one may be missing, and returns the error.
func readLabelPages(store flashdev.Store, pages []byte) (failure error) {
	if store.ReadAt(pages, 0) == nil {
		return nil
	}
	for label := range flashdev.Labels {
		if err := store.ReadAt(pageOf(pages, label), int64(label)*blockSize); err != nil {
			clear(pageOf(pages, label))
			failure = err
		}
	}
	return failure
}

// write stores the superblock so that one valid copy exists at every moment.
func (l *labels) write(dev *flashdev.Device) error {
	l.super.serial++
	page := l.super.encode()
	for range 2 {
		if err := dev.WriteLabel(l.stale, page); err != nil {
			return fmt.Errorf("write the cache's superblock: %w", err)
		}
		if err := dev.Sync(); err != nil {
			return fmt.Errorf("sync the cache's superblock: %w", err)
		}
		l.stale = 1 - l.stale
	}
	return nil
}

func encodeHint(magic string, id cacheID, n uint64) []byte {
	page := flashdev.Buffer(1)
	copy(page, magic)
	copy(page[8:], id[:])
	le.PutUint64(page[24:], n)
	le.PutUint32(page[4:], checksum(page[8:]))
	return page
}

// decodeHint returns 0 for a hint that is missing.
func decodeHint(page []byte, magic string, id cacheID) uint64 {
	if string(page[:4]) != magic || le.Uint32(page[4:]) != checksum(page[8:]) || cacheID(page[8:24]) != id {
		return 0
	}
	return le.Uint64(page[24:])
}

func pageOf(p []byte, i int) []byte { return pagesOf(p, i, 1) }

// pagesOf gives nil for nil, which stands for the bytes of a device that stores none.
func pagesOf(p []byte, first, count int) []byte {
	if p == nil {
		return nil
	}
	return p[first*blockSize : (first+count)*blockSize]
}

func isZero(p []byte) bool { return bytes.Count(p, []byte{0}) == len(p) }
