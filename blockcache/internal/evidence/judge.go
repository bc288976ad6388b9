package evidence

import (
	"slices"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/hdd"
)

const (
	// maxJudgedBlocks bounds what a mount reads of one backing file.
	maxJudgedBlocks = 16384
	// maxJudgedRuns bounds the seeks that it spends on the clean blocks.
	maxJudgedRuns = 128
)

// Cached is what the cache holds of a file.
type Cached interface {
	// Runs lists the runs of cached blocks within r that are all clean, and the runs of dirty ones.
	Runs(r block.Range) (clean, dirty []block.Range)
	// Blocks returns each block of r, which is at most a chunk.
	Blocks(r block.Range) []Block
}

// Block is the cache's version of one block. The zero value is a block that is not cached.
type Block struct {
	Data  []byte
	Clean bool
	// Unreadable is set for a dirty block whose bytes are lost.
	Unreadable bool
}

// Case is a file to which backing was owed something at a crash.
type Case struct {
	State format.FileState
	// Evidence is nil if the log has none.
	Evidence *Evidence
	Cached   Cached
	// LastAlive is a little after the last commit before the crash.
	LastAlive hdd.Time

	// Attr and Read show the file in backing.
	Attr hdd.Attr
	Read func(p []byte, off int64) (int, error)
}

// Foreign reports whether backing is in a state that our own work does not
// explain. It reads backing only if the attributes leave that open.
func (c Case) Foreign() (bool, error) {
	s, e, size := c.State, c.Evidence, c.Attr.Size
	switch {
	case s.Base.Size == format.UnknownSize:
		return true, nil // an earlier mount has found so
	case !s.Is(format.Writing) && expected(s, c.Attr):
		return false, nil
	case !s.Is(format.Writing):
		// A write-back that a failed SSD could not announce shows by our own bytes, where backing had none.
		// It ends with the file, or with a sector.
		if size <= s.Backed || s.Backed > 0 && size <= s.Base.Size || size != s.Size && size%format.SectorSize != 0 {
			return true, nil
		}
		e = &Evidence{Evidence: format.Evidence{Size: s.Backed, Floor: s.Backed, Limit: s.Size}}
		if s.Backed > 0 && size != s.Size {
			// Anybody can add zeros.
			last := make([]byte, min(size-s.Backed, block.Size))
			if _, err := c.Read(last, size-int64(len(last))); err != nil || block.IsZero(last) {
				return true, err
			}
		}
	case e == nil:
		return ForeignByClock(s, c.Attr, c.LastAlive), nil
	case e.allowsSize(size) && (c.Attr.Mtime == s.Mtime || c.Attr.Mtime == s.Base.Mtime):
		return false, nil
	}
	if !e.allowsSize(size) {
		return true, nil
	}
	explained, err := c.explainedBy(e)
	return !explained, err
}

// explainedBy compares backing with the evidence and the cached blocks.
func (c Case) explainedBy(e *Evidence) (bool, error) {
	// From fresh on, nothing is left of what the file held before. A cut comes before any other change of size.
	size, fresh := c.Attr.Size, e.Size
	if size != e.Size {
		fresh = e.Floor
	}
	buffer := block.GetChunk()
	defer block.PutChunk(buffer)
	for _, r := range c.worthReading(e, fresh) {
		off, found := block.Offset(r.From), block.Pages(buffer, 0, r.Len())
		n, err := c.Read(found[:min(int64(len(found)), size-off)], off)
		if err != nil {
			return false, err
		}
		clear(found[n:])
		if r.From == 0 && !e.allowsPrefix(format.Prefix(found)) {
			return false, nil
		}
		for i, ours := range c.Cached.Blocks(r) {
			b, known := r.From+block.No(i), fresh
			if ours.Unreadable {
				continue // it may have been anything
			}
			if ours.Clean && (e.Floor == e.Size || b < block.At(e.Floor)) {
				known = 0 // the cache has it as backing did, which is not so beyond a cut
			}
			if !e.allowsBlock(b, block.Page(found, i), ours.Data, known) {
				return false, nil
			}
		}
	}
	return true, nil
}

// worthReading returns the ranges of backing to compare, in chunks.
func (c Case) worthReading(e *Evidence, fresh int64) (ranges []block.Range) {
	end := block.Count(c.Attr.Size)
	blocks := []block.No{0, block.At(fresh), block.At(c.Attr.Size - 1)}
	for _, s := range e.Samples {
		blocks = append(blocks, s.Block)
	}
	clean, dirty := c.Cached.Runs(block.Range{To: end})
	for _, run := range dirty {
		for b := max(run.From, block.At(fresh)); b < run.To && len(blocks) < maxJudgedBlocks; b++ {
			blocks = append(blocks, b)
		}
	}
	for spread := range slices.Chunk(clean, len(clean)/maxJudgedRuns+1) {
		for i := range min(spread[0].Len(), maxJudgedBlocks/maxJudgedRuns) {
			blocks = append(blocks, spread[0].From+block.No(i))
		}
	}
	slices.Sort(blocks)
	for _, b := range slices.Compact(blocks) {
		switch last := len(ranges) - 1; {
		case b >= end:
		case last >= 0 && ranges[last].To == b && ranges[last].Len() < block.Chunk:
			ranges[last].To++
		default:
			ranges = append(ranges, block.Only(b))
		}
	}
	return ranges
}

func (e *Evidence) allowsPrefix(found format.Prefix) bool {
	for i, b := range found {
		if b != 0 && e.Prefixes != nil && !slices.ContainsFunc(e.Prefixes, func(p format.Prefix) bool { return p[i] == b }) {
			return false
		}
	}
	return true
}

// allowsBlock judges one block of backing. logged is nil if the cache does not have it.
func (e *Evidence) allowsBlock(b block.No, found, logged []byte, fresh int64) bool {
	const sectorSize = format.SectorSize
	at, sampled := find(e.Samples, b)
	for i := range format.Sectors {
		off := block.Offset(b) + int64(i)*sectorSize
		sector := found[i*sectorSize:][:sectorSize]
		if e.Loose.Overlaps(off, off+min(sectorSize, NoEnd-off)) || sampled && sectorSum(sector) == e.Samples[at].Sums[i] {
			continue
		}
		// Unless a sample has shown that the sector changed, and not by a cut through it, its old bytes are unknown.
		known := fresh - off
		if cut := e.Floor - off; sampled && (e.Floor == e.Size || cut <= 0 || cut >= sectorSize) {
			known = 0
		}
		for j := max(known, 0); j < sectorSize; j++ {
			if (logged == nil || sector[j] != logged[int64(i)*sectorSize+j]) && (sector[j] != 0 || off+j < e.Floor) {
				return false
			}
		}
	}
	return true
}
