package evidence

import (
	"cmp"
	"iter"
	"slices"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/extent"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
)

// A file is sampled in its first headBlocks, in its last block, and in up to maxOverwritten that a round will cover.
const (
	headBlocks     = 4
	maxOverwritten = format.MaxSamples - headBlocks - 1
)

// Sample is the checksums of one block, and its first bytes.
type Sample struct {
	format.Sample
	prefix format.Prefix
}

func sectorSum(sector []byte) uint16 { return uint16(format.Checksum(sector)) }

// Take samples a block, which is padded with zeros.
func Take(b block.No, data []byte) Sample {
	s := Sample{format.Sample{Block: b}, format.Prefix(data)}
	for i := range s.Sums {
		s.Sums[i] = sectorSum(data[i*format.SectorSize:][:format.SectorSize])
	}
	return s
}

// TakeEnds samples those of the whole blocks in p that lie at either end of a file of that size.
func TakeEnds(first block.No, p []byte, size int64) (taken []Sample) {
	for i := range len(p) / block.Size {
		if b := first + block.No(i); b < headBlocks || b+1 == block.Count(size) {
			taken = append(taken, Take(b, block.Page(p, i)))
		}
	}
	return taken
}

// Samples is what backing is known to hold now. It spares the next Evidence a read of the disk.
type Samples struct {
	samples []format.Sample
	// prefix is valid if there is a sample of block 0.
	prefix format.Prefix
}

func find(samples []format.Sample, b block.No) (int, bool) {
	return slices.BinarySearchFunc(samples, b, func(s format.Sample, b block.No) int { return cmp.Compare(s.Block, b) })
}

// Has reports whether the block has a sample.
func (k *Samples) Has(b block.No) bool {
	_, found := find(k.samples, b)
	return found
}

// Learn keeps samples, in place of others if there are too many.
func (k *Samples) Learn(taken []Sample) {
	for _, s := range taken {
		k.Forget(block.Only(s.Block))
		if len(k.samples) == format.MaxSamples {
			k.samples = slices.Delete(k.samples, headBlocks, headBlocks+1)
		}
		i, _ := find(k.samples, s.Block)
		if k.samples = slices.Insert(k.samples, i, s.Sample); s.Block == 0 {
			k.prefix = s.prefix
		}
	}
}

// Forget drops the samples of blocks that may have changed.
func (k *Samples) Forget(r block.Range) {
	k.samples = slices.DeleteFunc(k.samples, func(s format.Sample) bool { return r.Has(s.Block) })
}

// Depth says how many seeks the evidence for a change is worth.
type Depth uint8

const (
	// OfPrefix is for a change to the times.
	OfPrefix Depth = iota
	// OfEnds is for a change to a local disk that a program waits for.
	OfEnds
	// OfOverwritten also reads what the dirty blocks will cover.
	OfOverwritten
)

// Wanted lists, in order, the blocks that are still to be sampled in a file of that size.
func (k *Samples) Wanted(depth Depth, size int64, dirty func(block.Range) iter.Seq[extent.Extent]) []block.No {
	end := block.Count(size)
	if end == 0 {
		return nil
	}
	wanted := []block.No{0}
	if depth >= OfEnds {
		for b := range min(end, headBlocks) {
			wanted = append(wanted, b)
		}
		wanted = append(wanted, end-1)
	}
	if most := len(wanted) + maxOverwritten; depth == OfOverwritten {
		for e := range dirty(block.Range{From: headBlocks, To: end}) {
			for b := e.Block; b < e.End() && len(wanted) < most; b++ {
				wanted = append(wanted, b)
			}
			if len(wanted) == most {
				break
			}
		}
	}
	slices.Sort(wanted)
	return slices.DeleteFunc(slices.Compact(wanted), k.Has)
}
