package blockcache

import "math/bits"

// bitmap holds one bit for each page of a container.
type bitmap []uint64

func (b bitmap) has(page int) bool { return b[page>>6]>>(page&63)&1 != 0 }
func (b bitmap) set(page int)      { b[page>>6] |= 1 << (page & 63) }
func (b bitmap) unset(page int)    { b[page>>6] &^= 1 << (page & 63) }

func (b bitmap) put(page int, on bool) {
	if on {
		b.set(page)
	} else {
		b.unset(page)
	}
}

func (b bitmap) count() int {
	n := 0
	for _, word := range b {
		n += bits.OnesCount64(word)
	}
	return n
}

func bitmapWords(pages int) int { return (pages + 63) / 64 }
