// Package format is the bytes on flash: the superblock, batches, summaries and
// records. Each layout is drawn beside its codec.
//
// The package is pure: it does no I/O, keeps no state and takes no lock. Decoders
// take untrusted bytes, check every length, and return ErrCorrupt or false for
// what was not written by an encoder. Integers are little-endian, and "n" in a
// drawing is an unsigned varint.
//
// A change to any layout needs a new version, and a migration.
package format

import (
	"errors"
	"math"

	"github.com/hybridfs/hybridfs/policy"
)

var (
	// ErrCorrupt marks bytes on flash that are not what was written.
	ErrCorrupt = errors.New("the cache is damaged")
	// ErrVersion is returned for a format that this program does not know.
	ErrVersion = errors.New("the cache was written by a newer hybridfs")
)

// CommitNo numbers commits, and Epoch the uses of containers. Each mount
// starts both in a range of its own, so that no crash can repeat one.
type (
	CommitNo uint64
	Epoch    uint64
)

// MountShift turns the count of mounts into the start of that range.
const MountShift = 40

// ID names a file or a user record, and is never reused.
type ID = policy.FileID

const (
	// MinPages and MaxPages bound the size of a container.
	MinPages = 16
	MaxPages = 4096
	// MaxDevicePages bounds the pages of all containers together.
	MaxDevicePages = math.MaxUint32
	// MaxID leaves room for a page's number beside an ID.
	MaxID = math.MaxUint64 / MaxPages
)
