package flashdev

import "unsafe"

const (
	// PageSize is the unit of reading and programming, in bytes.
	PageSize = 4096
	// Labels counts the pages at the store's start that lie outside the
	// containers and may be rewritten in place.
	Labels = 4
)

// Container numbers the erase blocks, from 0.
type Container uint32

// Geometry is the shape of a device.
type Geometry struct {
	Containers int
	Pages      int // in each container
}

// Bytes is the size of the store that the device needs.
func (g Geometry) Bytes() int64 {
	return (Labels + int64(g.Containers)*int64(g.Pages)) * PageSize
}

// index counts the pages of all containers before the given one.
func (g Geometry) index(c Container, page int) int64 {
	return int64(c)*int64(g.Pages) + int64(page)
}

func (g Geometry) offset(c Container, page int) int64 {
	return (Labels + g.index(c, page)) * PageSize
}

// Buffer returns zeroed, page-aligned memory, which a Store need not copy.
func Buffer(pages int) []byte {
	size := pages * PageSize
	// The allocator aligns whole pages by itself today, but does not promise to.
	if buf := make([]byte, size); misalignment(buf) == 0 {
		return buf
	}
	buf := make([]byte, size+PageSize)
	skip := (PageSize - misalignment(buf)) % PageSize
	return buf[skip : skip+size : skip+size]
}

func misalignment(buf []byte) int {
	if len(buf) == 0 {
		return 0
	}
	return int(uintptr(unsafe.Pointer(&buf[0])) % PageSize)
}
