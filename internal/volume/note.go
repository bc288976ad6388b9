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
//	| kind n | (length n, name, seconds n, nanoseconds n) ... |                                 the root's landmarks
//
// Each list of paths is a count n, and for each path a length n and its bytes.
// A file's note may go on with | top n |, and then with | size n | seconds n | nanoseconds n | of its parting.
type noteKind uint8

const (
	kindFile      noteKind = 1
	kindPin       noteKind = 2
	kindLandmarks noteKind = 3
	// The kind is followed by a tree.Summary, or a tree.Doubt.
	kindSummary noteKind = 4
	kindDoubt   noteKind = 5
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
	// top is the birth of the root of the nested file system that the file lies on, or 0.
	top uint64
	// parting is nil unless the file is deleted, and was at rest.
	parting *parting
}

// parting is the size and the mtime with which a file was deleted.
type parting struct {
	size  int64
	mtime hdd.Time
}

func (p *parting) differs(attr hdd.Attr) bool { return attr.Size != p.size || attr.Mtime != p.mtime }

func appendTime(p []byte, t hdd.Time) []byte {
	return binary.AppendUvarint(binary.AppendUvarint(p, uint64(t.Sec)), uint64(t.Nsec))
}

func appendPath(p []byte, path string) []byte {
	return append(binary.AppendUvarint(p, uint64(len(path))), path...)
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
	p = appendTime(p, n.mtime)
	for _, paths := range [][]string{n.wants, n.formers} {
		p = binary.AppendUvarint(p, uint64(len(paths)))
		for _, path := range paths {
			p = appendPath(p, path)
		}
	}
	if n.top != 0 || n.parting != nil {
		p = binary.AppendUvarint(p, n.top)
	}
	if n.parting != nil {
		p = appendTime(binary.AppendUvarint(p, uint64(n.parting.size)), n.parting.mtime)
	}
	return p
}

// encodeLandmarks gives no text for none.
func encodeLandmarks(list []landmark) (p []byte) {
	if len(list) > 0 {
		p = append(p, byte(kindLandmarks))
	}
	for _, mark := range list {
		p = appendTime(appendPath(p, mark.name), mark.mtime)
	}
	return p
}

// decodeLandmarks stops at what is malformed: they are only hints.
func decodeLandmarks(text []byte) (list []landmark) {
	for r := (noteReader{rest: text[1:]}); len(r.rest) > 0; {
		mark := landmark{r.path(), r.time()}
		if r.bad {
			break
		}
		list = append(list, mark)
	}
	return list
}

// size bounds the length of the encoding.
func (n *fileNote) size() int {
	size := 112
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

func (r *noteReader) time() hdd.Time {
	return hdd.Time{Sec: int64(r.upTo(math.MaxUint64)), Nsec: uint32(r.upTo(hdd.MaxNsec))}
}

func (r *noteReader) path() string {
	size := r.upTo(math.MaxInt32)
	if r.bad = r.bad || size > uint64(len(r.rest)) || !isLocal(string(r.rest[:size])); r.bad {
		r.rest = nil
		return ""
	}
	path := string(r.rest[:size])
	r.rest = r.rest[size:]
	return path
}

func (r *noteReader) paths() []string {
	var paths []string
	for range r.upTo(uint64(len(r.rest))) {
		if paths = append(paths, r.path()); r.bad {
			return nil
		}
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

// decodeNote fills in only the identity for a pin, and nothing for the kinds that have decoders of their own.
func decodeNote(text []byte) (noteKind, fileNote, error) {
	r := noteReader{rest: text}
	kind := noteKind(r.upTo(math.MaxUint8))
	if kind == kindLandmarks || kind == kindSummary || kind == kindDoubt {
		return kind, fileNote{}, nil
	}
	n := fileNote{identity: hdd.Identity{Volume: r.upTo(math.MaxUint64), Inode: r.upTo(math.MaxUint64), Birth: r.upTo(math.MaxUint64)}}
	switch kind {
	case kindFile:
		n.flags, n.mode = noteFlags(r.upTo(uint64(2*flagYields-1))), uint32(r.upTo(0o7777))
		n.uid, n.gid = uint32(r.upTo(math.MaxUint32)), uint32(r.upTo(math.MaxUint32))
		n.mtime, n.wants, n.formers = r.time(), r.paths(), r.paths()
		if len(r.rest) > 0 {
			n.top = r.upTo(math.MaxUint64)
		}
		if len(r.rest) > 0 {
			n.parting = &parting{int64(r.upTo(math.MaxInt64)), r.time()}
		}
	case kindPin:
	default:
		return kind, n, fmt.Errorf("%w: it holds a note of kind %d", blockcache.ErrVersion, kind)
	}
	if r.bad {
		return kind, n, fmt.Errorf("%w: a note of file names is malformed", blockcache.ErrCorrupt)
	}
	return kind, n, nil
}
