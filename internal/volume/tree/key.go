package tree

import (
	"cmp"
	"encoding/binary"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/cespare/xxhash/v2"

	"github.com/hybridfs/hybridfs/hdd"
)

// ID is our own number for a file. A directory's is odd, and none is 0.
type ID uint64

// Root is the top directory.
const Root ID = 1

// IsDir reports whether the ID is a directory's.
func (id ID) IsDir() bool { return id&1 == 1 }

// position orders all records. These zones and hashes are part of the format.
type position uint64

const (
	// A handle lies at its zone plus half its ID, and leads to the position of a name.
	fileHandles position = 0
	dirHandles  position = 1 << 46
	// The entry of a file with several names lies at a hash of its identity.
	linkTable position = 1 << 47
	linkBits           = 40
	rootEntry          = names - 1
	// Each directory has 1<<nameBits positions, in the order of the IDs.
	names    position = 1 << 48
	nameBits          = 20
	end      position = 1<<51 - 1<<nameBits

	maxFiles = uint64(dirHandles)
	maxDirs  = uint64(end-names) >> nameBits
)

func (id ID) handle() position {
	if id.IsDir() {
		return dirHandles + position(id>>1)
	}
	return fileHandles + position(id>>1)
}

// span is the positions of a directory's names.
func (id ID) span() (from, to position) {
	from = names + position(id>>1)<<nameBits
	return from, from + 1<<nameBits
}

// dir is the directory that owns a name's position.
func (at position) dir() ID { return ID((at-names)>>nameBits)<<1 | 1 }

// Key is a name in a directory. The zero Key is the root's own.
type Key struct {
	Dir  ID
	Name string
	// Exact is set if the directory is known to tell upper case from lower.
	Exact bool
}

func (k Key) position() position {
	if k.Dir == 0 {
		return rootEntry
	}
	from, _ := k.Dir.span()
	return from + position(bucketOf(k.Name))
}

// bucketOf is the same for all spellings of a name, so that one leaf knows them all.
func bucketOf(name string) uint64 { return xxhash.Sum64String(fold(name)) >> (64 - nameBits) }

// fold keeps to the Latin, Greek and Cyrillic letters, whose cases no new version of Unicode changes.
func fold(name string) string {
	if !utf8.ValidString(name) {
		return name
	}
	return strings.Map(func(r rune) rune {
		if r < 0x530 || 0x1e00 <= r && r < 0x1f00 {
			return unicode.ToLower(r)
		}
		return r
	}, name)
}

func linkKey(identity hdd.Identity) (position, string) {
	p := binary.AppendUvarint(binary.AppendUvarint(make([]byte, 0, 28), identity.Volume), identity.Inode)
	p = binary.LittleEndian.AppendUint64(p, identity.Birth)
	return linkTable + position(xxhash.Sum64(p)>>(64-linkBits)), string(p)
}

// Offset is a name's place in a listing. It follows from the name alone, as on ext4, so any
// listing can continue any other, and a name that stays is seen once whatever comes and goes around it.
type Offset uint64

const (
	// Start comes before every name, and leaves room for "." and "..".
	Start    Offset = 2
	rankBits        = 62 - nameBits
)

// OffsetOf is where a name is listed, unless another has the same hash.
func OffsetOf(name string) Offset {
	return Offset(bucketOf(name)<<rankBits|xxhash.Sum64String(name)>>(64-rankBits)) + Start + 1
}

func (o Offset) position(dir ID) position {
	from, to := dir.span()
	return min(from+position((max(o, Start+1)-Start-1)>>rankBits), to)
}

// Name is a name in a listing.
type Name struct {
	hdd.Entry
	Offset Offset
	// ID is 0 if the tree has none for it.
	ID ID
	// Stable is set if the file is known to have a stable identity, which then is on Volume.
	Stable bool
	Volume uint64
}

// InOrder makes a listing of what backing has listed.
func InOrder(entries []hdd.Entry) []Name {
	list := make([]Name, len(entries))
	for i, e := range entries {
		list[i] = Name{Entry: e, Offset: OffsetOf(e.Name)}
	}
	return order(list)
}

func order(list []Name) []Name {
	slices.SortFunc(list, func(a, b Name) int {
		if a.Offset != b.Offset {
			return cmp.Compare(a.Offset, b.Offset)
		}
		return cmp.Compare(a.Name, b.Name)
	})
	// A directory that changes while it is read may list a name twice.
	list = slices.CompactFunc(list, func(a, b Name) bool { return a.Name == b.Name })
	for i := 1; i < len(list); i++ {
		list[i].Offset = max(list[i].Offset, list[i-1].Offset+1) // hashes can collide
	}
	return list
}

// After returns the part of a listing that follows an offset.
func After(list []Name, after Offset) []Name {
	i, found := slices.BinarySearchFunc(list, after, func(n Name, o Offset) int { return cmp.Compare(n.Offset, o) })
	if found {
		i++
	}
	return list[i:]
}
