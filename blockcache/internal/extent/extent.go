// Package extent is the index: it maps the blocks of one file to pages on flash.
//
// Neighbouring blocks on neighbouring pages share one entry of 16 bytes, and the
// entries hold no pointers. Index.Replace is the only change. It compares before it
// replaces, so a fill, a copy or a removal cannot overwrite an entry that it has not seen.
//
// The package is pure, and takes no lock. Even a look-up moves the index's cursor,
// so the caller serialises all calls but Index.Peek.
package extent

import (
	"math"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
)

// Slot numbers the pages of all containers together.
type Slot uint32

// None is the slot of a block that is not mapped.
const None Slot = math.MaxUint32

// Extent maps consecutive blocks to consecutive slots of one container.
type Extent struct {
	Block block.No
	Slot  Slot
	Count uint32
}

// End is the block after the extent's last.
func (e Extent) End() block.No { return e.Block + block.No(e.Count) }

// Range is the extent's blocks.
func (e Extent) Range() block.Range { return block.Range{From: e.Block, To: e.End()} }

// From drops the part of the extent that lies before b.
func (e Extent) From(b block.No) Extent {
	if b <= e.Block {
		return e
	}
	skip := uint32(b - e.Block)
	return Extent{b, e.Slot + Slot(skip), e.Count - skip}
}
