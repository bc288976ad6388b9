package volume

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
)

// A note's text is unsigned varints ("n") and counted strings. Paths are relative to the root.
//
//	| kind n | volume n | inode n | birth n |                                                  a pinned directory
//	| kind n | volume n | inode n | birth n | flags n | mode n | uid n | gid n | seconds n | nanoseconds n | wants | formers |   a file
//
// Each list of paths is a count n, and for each path a length n and its bytes.
type noteKind uint8

const (
	kindFile noteKind = 1
	kindPin  noteKind = 2
)

type noteFlags uint8

const (
	// flagMoved: backing may lack changes to the file's names. Without it, wants only says where to look.
	flagMoved noteFlags = 1 << iota
	// flagCreated: backing may lack the file, and nothing that was promised depends on its content there.
	flagCreated
	// flagAttrs: backing may lack the mode and owner.
	flagAttrs
	// flagVolatile: if the file or its place is missing, that is our own doing, and replay does not mend it.
	flagVolatile
	// flagYields: the file loses a name only if the rename that replaces it can be made.
	flagYields
)

// fileNote is what recovery must know of a regular file's names.
type fileNote struct {
	identity       hdd.Identity
	flags          noteFlags
	mode, uid, gid uint32
	// mtime is that of the file's creation.
	mtime hdd.Time
	// wants must denote the file, and formers must not.
	wants, formers []string
}

func (n *fileNote) is(flag noteFlags) bool { return n.flags&flag != 0 }

// deleted reports that the file is to have none of its known names.
func (n *fileNote) deleted() bool { return n.is(flagMoved) && len(n.wants) == 0 }

func (n *fileNote) anyPath() string {
	if len(n.wants) > 0 {
		return n.wants[0]
	} else if len(n.formers) > 0 {
		return n.formers[len(n.formers)-1]
	}
	return fmt.Sprintf("inode-%d", n.identity.Inode)
}

func appendHead(kind noteKind, id hdd.Identity) []byte {
	p := make([]byte, 0, 128)
	for _, n := range []uint64{uint64(kind), id.Volume, id.Inode, id.Birth} {
		p = binary.AppendUvarint(p, n)
	}
	return p
}

func (n *fileNote) encode() []byte {
	p := appendHead(kindFile, n.identity)
	for _, field := range []uint32{uint32(n.flags), n.mode, n.uid, n.gid} {
		p = binary.AppendUvarint(p, uint64(field))
	}
	p = binary.AppendUvarint(binary.AppendUvarint(p, uint64(n.mtime.Sec)), uint64(n.mtime.Nsec))
	for _, paths := range [][]string{n.wants, n.formers} {
		p = binary.AppendUvarint(p, uint64(len(paths)))
		for _, path := range paths {
			p = append(binary.AppendUvarint(p, uint64(len(path))), path...)
		}
	}
	return p
}

// size bounds the length of the encoding.
func (n *fileNote) size() int {
	size := 80
	for _, path := range slices.Concat(n.wants, n.formers) {
		size += len(path) + 4
	}
	return size
}

type noteReader struct {
	rest []byte
	bad  bool
}

func (r *noteReader) upTo(limit uint64) uint64 {
	n, size := binary.Uvarint(r.rest)
	if size <= 0 || n > limit {
		r.rest, r.bad = nil, true
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

func (r *noteReader) paths() []string {
	var paths []string
	for range r.upTo(uint64(len(r.rest))) {
		size := r.upTo(math.MaxInt32)
		if r.bad = r.bad || size > uint64(len(r.rest)) || !isLocal(string(r.rest[:size])); r.bad {
			return nil
		}
		paths, r.rest = append(paths, string(r.rest[:size])), r.rest[size:]
	}
	return paths
}

// isLocal reports whether a path stays below the root.
func isLocal(path string) bool {
	for name := range strings.SplitSeq(path, "/") {
		if name == "" || name == "." || name == ".." || strings.ContainsRune(name, 0) {
			return false
		}
	}
	return true
}

// decodeNote fills in only the identity for a pin.
func decodeNote(text []byte) (noteKind, fileNote, error) {
	r := noteReader{rest: text}
	kind := noteKind(r.upTo(math.MaxUint8))
	n := fileNote{identity: hdd.Identity{Volume: r.upTo(math.MaxUint64), Inode: r.upTo(math.MaxUint64), Birth: r.upTo(math.MaxUint64)}}
	switch kind {
	case kindFile:
		n.flags, n.mode = noteFlags(r.upTo(uint64(2*flagYields-1))), uint32(r.upTo(0o7777))
		n.uid, n.gid = uint32(r.upTo(math.MaxUint32)), uint32(r.upTo(math.MaxUint32))
		n.mtime = hdd.Time{Sec: int64(r.upTo(math.MaxUint64)), Nsec: uint32(r.upTo(hdd.MaxNsec))}
		n.wants, n.formers = r.paths(), r.paths()
	case kindPin:
	default:
		return kind, n, fmt.Errorf("%w: it holds a note of kind %d", blockcache.ErrVersion, kind)
	}
	if r.bad {
		return kind, n, fmt.Errorf("%w: a note of file names is malformed", blockcache.ErrCorrupt)
	}
	return kind, n, nil
}
