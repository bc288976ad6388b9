package volume

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"github.com/hybridfs/hybridfs/hdd"
)

// owner is the backing directory that a cache was made for. In the superblock it is
//
//	| inode (8 bytes) | birth (8 bytes) | path |
type owner struct {
	identity hdd.Identity
	path     string
}

const ownerPrefix = 16

func (o owner) encode() []byte {
	p := binary.LittleEndian.AppendUint64(nil, o.identity.Inode)
	return append(binary.LittleEndian.AppendUint64(p, o.identity.Birth), o.path...)
}

func decodeOwner(p []byte) owner {
	if len(p) < ownerPrefix {
		return owner{}
	}
	return owner{hdd.Identity{Inode: binary.LittleEndian.Uint64(p), Birth: binary.LittleEndian.Uint64(p[8:])}, string(p[ownerPrefix:])}
}

func (o owner) isAt(path string) bool {
	// The superblock keeps only the start of a very long path.
	const long = 1000
	return path == o.path || len(o.path) >= long && strings.HasPrefix(path, o.path)
}

// ErrOtherDirectory marks the refusal of a directory that the cache was not made for.
var ErrOtherDirectory = errors.New("the cache was made for another directory")

// strangerError is ErrOtherDirectory in words of its own.
type strangerError struct{ error }

func (strangerError) Is(target error) bool { return target == ErrOtherDirectory }

func otherDirectory(format string, args ...any) error {
	return strangerError{fmt.Errorf(format, args...)}
}

// owns returns an error unless the cache was made for this directory.
func (o owner) owns(encoded []byte) error {
	made := decodeOwner(encoded)
	samePath := made.isAt(o.path)
	switch {
	case o.identity.Stable() && o.identity.Inode == made.identity.Inode && o.identity.Birth == made.identity.Birth,
		!o.identity.Stable() && !made.identity.Stable() && samePath:
		return nil
	case samePath:
		return otherDirectory("the cache was made for another directory that was at %q; "+
			"if its disk or share is not mounted, mount it; if this is a copy of it, run `hybridfs recover --adopt`; otherwise use a new cache", made.path)
	}
	return otherDirectory("the cache was made for another directory, %q; use a new cache for this one, or for a copy of that run `hybridfs recover --adopt`", made.path)
}
