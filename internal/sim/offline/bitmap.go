package offline

import "math/bits"

const wordBits = 64

// bitmap is a set of positions.
type bitmap []uint64

func newBitmap(size int) bitmap { return make(bitmap, size/wordBits+1) }

func (b bitmap) set(p position)      { b[p/wordBits] |= 1 << (p % wordBits) }
func (b bitmap) unset(p position)    { b[p/wordBits] &^= 1 << (p % wordBits) }
func (b bitmap) has(p position) bool { return b[p/wordBits]&(1<<(p%wordBits)) != 0 }

// maxSet is a set of positions that finds its largest in at most six steps.
// Each level marks the non-zero words of the one before, and the last is one word.
type maxSet []bitmap

func newMaxSet(size int) maxSet {
	s := maxSet{newBitmap(size)}
	for top := s[0]; len(top) > 1; top = s[len(s)-1] {
		s = append(s, newBitmap(len(top)))
	}
	return s
}

func (s maxSet) has(p position) bool { return s[0].has(p) }
func (s maxSet) empty() bool         { return s[len(s)-1][0] == 0 }

func (s maxSet) add(p position) {
	for _, level := range s {
		level.set(p)
		p /= wordBits
	}
}

func (s maxSet) remove(p position) {
	for _, level := range s {
		level.unset(p)
		if p /= wordBits; level[p] != 0 {
			return
		}
	}
}

// max needs a set that is not empty.
func (s maxSet) max() (p position) {
	for i := len(s) - 1; i >= 0; i-- {
		p = p*wordBits + position(bits.Len64(s[i][p])-1)
	}
	return p
}
