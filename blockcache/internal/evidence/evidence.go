// Package evidence lets recovery tell our own unfinished work on a backing file
// from someone else's edit, by content and not by a clock.
//
// Evidence describes every state in which our changes since the last sync can
// leave the file. It is logged with the file, and each change waits until a
// version that allows for it is durable. So it holds however late the change
// lands, and whichever of its sectors a power cut keeps.
//
// A sector is as it was, or holds what the log has for it, or zeros where the
// file was cut or grown. Whatever else we write there makes the range loose.
//
// The package is pure and takes no lock. Each Allow method reports whether it
// changed the evidence, which must then be logged again; a nil Evidence never changes.
package evidence

import (
	"math"
	"math/bits"
	"slices"

	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/internal/base/span"
)

// NoEnd lies beyond every byte.
const NoEnd = math.MaxInt64

// Evidence is what is logged, and whether it has been needed yet.
type Evidence struct {
	format.Evidence
	// Begun is set once a change to the content may have been made.
	Begun bool
}

// New takes backing as it is now, which must be durable, for the state before
// the changes. A truncation that it is owed may lower its size to floor.
func New(size, floor int64, known *Samples) *Evidence {
	e := &Evidence{Evidence: format.Evidence{Size: size, Floor: min(size, floor), Limit: size, Samples: slices.Clone(known.samples)}}
	if size == 0 {
		e.Prefixes = []format.Prefix{{}}
	} else if known.Has(0) {
		e.Prefixes = []format.Prefix{known.prefix}
	}
	return e
}

// Restore is the evidence that recovery found, or nil.
func Restore(logged *format.Evidence) *Evidence {
	if logged == nil {
		return nil
	}
	return &Evidence{*logged, true}
}

// Logged is what goes into the file's record, or nil.
func (e *Evidence) Logged() *format.Evidence {
	if e == nil {
		return nil
	}
	return &e.Evidence
}

// AllowAnything allows the bytes of [from, to) to hold anything.
func (e *Evidence) AllowAnything(from, to int64) (amended bool) {
	if e == nil || e.Loose.Covers(from, to) {
		return false
	}
	e.Loose = e.Loose.Add(from, to).Coarsen(format.MaxLoose)
	return true
}

// AllowSize allows backing to have that size.
func (e *Evidence) AllowSize(size int64) (amended bool) {
	if e == nil || e.allowsSize(size) {
		return false
	}
	e.Floor, e.Limit = min(e.Floor, size), max(e.Limit, size)
	return true
}

func (e *Evidence) allowsSize(size int64) bool { return e.Floor <= size && size <= e.Limit }

// AllowPrefix allows for what a write of p at off does to the file's first bytes.
func (e *Evidence) AllowPrefix(p []byte, off int64) (amended bool) {
	var prefix format.Prefix
	if e == nil || e.Prefixes == nil || off >= int64(len(prefix)) {
		return false
	}
	if copy(prefix[off:], p); slices.Contains(e.Prefixes, prefix) {
		return false
	}
	if e.Prefixes = append(e.Prefixes, prefix); len(e.Prefixes) > format.MaxPrefixes {
		e.Prefixes = nil
	}
	return true
}

// Direct is the reach of a change that bypasses the log.
type Direct struct {
	// Span is the bytes that it replaces, and Data is what a write puts there.
	span.Span
	Data []byte
	// Size is what it may make backing's.
	Size int64
}

// AllowDirect allows for a change to the content that the log knows nothing of.
// It allows for much more, so that a run of them waits for few commits.
func (e *Evidence) AllowDirect(d Direct) (amended bool) {
	if e == nil {
		return false
	}
	e.Begun = true
	amended = d.From < d.To && e.AllowAnything(powerBelow(d.From), powerAbove(d.To))
	amended = e.AllowSize(d.Size) || amended
	amended = d.Size > e.Size && e.AllowSize(powerAbove(d.Size)) || amended
	return e.AllowPrefix(d.Data, d.From) || amended
}

// powerBelow and powerAbove round to a power of two.
func powerBelow(n int64) int64 { return int64(uint64(1) << bits.Len64(uint64(n)) >> 1) }
func powerAbove(n int64) int64 { return int64(min(uint64(1)<<bits.Len64(uint64(n-1)), NoEnd)) }
