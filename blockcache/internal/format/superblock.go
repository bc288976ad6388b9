package format

import (
	"bytes"
	"fmt"
	"math"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/flashdev"
)

// Labels 0 and 1 each hold the superblock. They are written one after the
// other, and the valid one with the higher serial counts.
//
//	0          8         12    16         32
//	| HYBRIDFS | version | CRC | cache id | serial n | mounts n | containers n | pages n | ending n | durable n |
//	| pages written n | age n | length n | owner | voids n | (after n, before n) ... |
//
// Labels 2 and 3 are hints, which may be missing.
//
//	| HYBP | CRC | cache id | commit (8 bytes) |
//	| HYBQ | CRC | cache id | mounts (8 bytes) |
//
// Each CRC covers the rest of its page.
const (
	version = 2
	// Version 2 only adds images and kinds of user records, so the first write of the superblock migrates a cache.
	oldestVersion = 1

	superMagic = "HYBRIDFS"

	MaxOwnerBytes = 1024
	MaxVoids      = 128
)

// Superblock describes the cache, and how its last mount ended.
type Superblock struct {
	ID             CacheID
	Serial, Mounts uint64
	Geometry       flashdev.Geometry
	Ending         Ending
	Durable        CommitNo
	Wear           Lifetime
	Owner          []byte
	Voids          []Void
}

// Ending is how the last mount ended. Unless it is EndedNever, no commit follows Durable.
type Ending uint8

const (
	EndedNever Ending = iota
	EndedOwing
	EndedSettled
)

// Lifetime is the wear of a cache over all its mounts.
type Lifetime struct {
	Pages uint64
	// Seconds is the time that it has been mounted.
	Seconds uint64
}

// Void is the commits that a crash cut short. Parts of them may still be on flash.
type Void struct{ After, Before CommitNo }

// Voided reports whether a commit does not count.
func (s *Superblock) Voided(n CommitNo) bool {
	for _, v := range s.Voids {
		if v.After < n && n < v.Before {
			return true
		}
	}
	return false
}

// Encode returns the label's page.
func (s *Superblock) Encode() []byte {
	page := flashdev.Buffer(1)
	p := le.AppendUint32(append(page[:0], superMagic...), version)
	p = append(le.AppendUint32(p, 0), s.ID[:]...)
	p = appendNumbers(p, s.Serial, s.Mounts, uint64(s.Geometry.Containers), uint64(s.Geometry.Pages), uint64(s.Ending),
		uint64(s.Durable), s.Wear.Pages, s.Wear.Seconds, uint64(len(s.Owner)))
	p = appendNumbers(append(p, s.Owner...), uint64(len(s.Voids)))
	for _, v := range s.Voids {
		p = appendNumbers(p, uint64(v.After), uint64(v.Before))
	}
	le.PutUint32(page[12:], Checksum(page[16:]))
	return page
}

// DecodeSuperblock reads a label's page.
func DecodeSuperblock(page []byte) (Superblock, error) {
	if string(page[:8]) != superMagic || le.Uint32(page[12:]) != Checksum(page[16:]) {
		return Superblock{}, fmt.Errorf("%w: its superblock is unreadable", ErrCorrupt)
	}
	if v := le.Uint32(page[8:]); v < oldestVersion || v > version {
		return Superblock{}, fmt.Errorf("%w: its format version is %d, and this one knows %d to %d", ErrVersion, v, oldestVersion, version)
	}
	d := decoder{rest: page[32:]}
	s := Superblock{
		ID: CacheID(page[16:32]), Serial: d.number(), Mounts: d.upTo(1<<(64-MountShift) - 2),
		Geometry: flashdev.Geometry{Containers: d.count(math.MaxInt32), Pages: d.count(MaxPages)},
		Ending:   Ending(d.upTo(uint64(EndedSettled))), Durable: CommitNo(d.number()), Wear: Lifetime{d.number(), d.number()},
		Owner: bytes.Clone(d.counted(MaxOwnerBytes)),
	}
	for range d.count(MaxVoids) {
		s.Voids = append(s.Voids, Void{CommitNo(d.number()), CommitNo(d.number())})
	}
	if d.bad || CheckGeometry(s.Geometry) != nil {
		return Superblock{}, fmt.Errorf("%w: its superblock is malformed", ErrCorrupt)
	}
	return s, nil
}

// DifferInVersionOnly reports whether two copies of the superblock agree in all that follows the version.
func DifferInVersionOnly(a, b []byte) bool { return bytes.Equal(a[12:], b[12:]) }

// CheckGeometry says why the format cannot describe a device, or returns nil.
func CheckGeometry(g flashdev.Geometry) error {
	switch {
	case g.Pages < MinPages || g.Pages > MaxPages:
		return fmt.Errorf("containers of %d pages are not possible; the range is %d to %d", g.Pages, MinPages, MaxPages)
	case g.Containers < 1 || g.Containers > MaxDevicePages/g.Pages:
		return fmt.Errorf("a cache of %d containers is not possible; the limit is 16 TiB", g.Containers)
	}
	return nil
}

// Hint is a label that holds one number.
type Hint struct {
	Label int
	magic string
}

var (
	// SyncedHint names a commit that was synced.
	SyncedHint = Hint{2, "HYBP"}
	// SettledHint names a mount whose log owes backing nothing.
	SettledHint = Hint{3, "HYBQ"}
)

// Encode returns the label's page.
func (h Hint) Encode(id CacheID, n uint64) []byte {
	page := flashdev.Buffer(1)
	copy(page, h.magic)
	copy(page[8:], id[:])
	le.PutUint64(page[24:], n)
	le.PutUint32(page[4:], Checksum(page[8:]))
	return page
}

// Decode finds the hint among all the labels' pages, and returns 0 if it is missing.
func (h Hint) Decode(labels []byte, id CacheID) uint64 {
	page := block.Page(labels, h.Label)
	if string(page[:4]) != h.magic || le.Uint32(page[4:]) != Checksum(page[8:]) || CacheID(page[8:24]) != id {
		return 0
	}
	return le.Uint64(page[24:])
}
