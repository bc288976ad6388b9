package trace

import (
	"math/bits"

	"github.com/hybridfs/hybridfs/policy"
)

const wordBlocks = 64

// blockSet is a sparse bitmap for each file. The zero value is empty.
type blockSet map[policy.FileID]map[policy.BlockNo]uint64

// add returns how many of the blocks from first up to end are new.
func (s *blockSet) add(file policy.FileID, first, end policy.BlockNo) (added uint64) {
	if *s == nil {
		*s = blockSet{}
	}
	words := (*s)[file]
	if words == nil {
		words = map[policy.BlockNo]uint64{}
		(*s)[file] = words
	}
	for first < end {
		n := min(end-first, wordBlocks-first%wordBlocks)
		mask := (uint64(1)<<n - 1) << (first % wordBlocks)
		if old := words[first/wordBlocks]; old&mask != mask {
			words[first/wordBlocks] = old | mask
			added += uint64(bits.OnesCount64(mask &^ old))
		}
		first += n
	}
	return added
}
