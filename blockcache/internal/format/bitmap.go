package format

import "math/bits"

// Bitmap holds one bit for each page of a container.
type Bitmap []uint64

// BitmapWords is the length of a Bitmap for so many pages.
func BitmapWords(pages int) int { return (pages + 63) / 64 }

// Has reports whether the page's bit is set.
func (b Bitmap) Has(page int) bool { return b[page>>6]>>(page&63)&1 != 0 }

// Put sets or clears the page's bit.
func (b Bitmap) Put(page int, on bool) {
	if on {
		b[page>>6] |= 1 << (page & 63)
	} else {
		b[page>>6] &^= 1 << (page & 63)
	}
}

// Count counts the bits that are set.
func (b Bitmap) Count() int {
	n := 0
	for _, word := range b {
		n += bits.OnesCount64(word)
	}
	return n
}

func (d *decoder) bitmap(pages int) Bitmap {
	p := d.bytes(8 * BitmapWords(pages))
	b := make(Bitmap, len(p)/8)
	for i := range b {
		b[i] = le.Uint64(p[8*i:])
	}
	return b
}
