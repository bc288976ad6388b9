package trace

import (
	"math/bits"

	"github.com/hybridfs/hybridfs/policy"
)

const wordBlocks = 64

// blockSet is a sparse bitmap for each file. The zero value is empty.
type blockSet struct {
	files map[policy.FileID]map[policy.BlockNo]uint64
	// words belongs to file, which was used last.
	file  policy.FileID
	words map[policy.BlockNo]uint64
}

func (s *blockSet) wordsOf(file policy.FileID) map[policy.BlockNo]uint64 {
	if s.files == nil {
		s.files = map[policy.FileID]map[policy.BlockNo]uint64{}
	} else if s.file == file {
		return s.words
	}
	if s.file, s.words = file, s.files[file]; s.words == nil {
		s.words = map[policy.BlockNo]uint64{}
		s.files[file] = s.words
	}
	return s.words
}

// add returns how many of the blocks from first up to end are new.
func (s *blockSet) add(file policy.FileID, first, end policy.BlockNo) (added uint64) {
	words := s.wordsOf(file)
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
