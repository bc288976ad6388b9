// Package block is the arithmetic of 4 KiB blocks, and the buffers that hold
// them. A block is a part of a file, and a page is the place of one on flash or in a buffer.
package block

import (
	"bytes"
	"math"
	"sync"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

// No counts blocks from the start of a file.
type No = policy.BlockNo

const (
	// Size is the bytes of a block.
	Size = flashdev.PageSize
	// End lies beyond every block.
	End = No(math.MaxUint64)

	// Chunk is the most blocks that are read or written in one step.
	Chunk      = 256
	ChunkBytes = Chunk * Size
)

// Range is the blocks from From up to, but not including, To.
type Range struct{ From, To No }

// All is every block of a file.
var All = Range{0, End}

// Len counts the blocks.
func (r Range) Len() int { return int(r.To - r.From) }

// Has reports whether b is in the range.
func (r Range) Has(b No) bool { return r.From <= b && b < r.To }

// Only is the range of one block.
func Only(b No) Range { return Range{b, b + 1} }

// Onward is the range from b on.
func Onward(b No) Range { return Range{b, End} }

// Covering is the blocks that the bytes of [from, to) touch.
func Covering(from, to int64) Range { return Range{At(from), Count(to)} }

// At is the block that holds a byte.
func At(off int64) No { return No(off / Size) }

// Count is the blocks that a file of that size has.
func Count(size int64) No { return No((uint64(size) + Size - 1) / Size) }

// Offset is where a block starts. It stops at the largest size, since the last possible block ends one byte beyond it.
func Offset(b No) int64 {
	if b > math.MaxInt64/Size {
		return math.MaxInt64
	}
	return int64(b) * Size
}

// Page is the i-th page of a buffer.
func Page(p []byte, i int) []byte { return Pages(p, i, 1) }

// Pages is count pages of a buffer. Every part of a nil buffer is nil.
func Pages(p []byte, first, count int) []byte {
	if p == nil {
		return nil
	}
	return p[first*Size : (first+count)*Size]
}

// IsZero reports whether p holds nothing but zeros.
func IsZero(p []byte) bool { return bytes.Count(p, []byte{0}) == len(p) }

var chunks = sync.Pool{New: func() any { return (*[ChunkBytes]byte)(flashdev.Buffer(Chunk)) }}

// GetChunk lends an aligned buffer of ChunkBytes, with any content.
func GetChunk() []byte { return chunks.Get().(*[ChunkBytes]byte)[:] }

// PutChunk takes back what GetChunk lent.
func PutChunk(p []byte) { chunks.Put((*[ChunkBytes]byte)(p)) }
