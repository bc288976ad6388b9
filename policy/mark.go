package policy

// usage is what is known of a block's accesses. A block used once keeps the
// kind of that access, so that each kind can be judged by how often it returns.
type usage uint8

const (
	unused usage = iota
	readOnce
	writtenOnce
	streamedOnce
	usedTwice
	usedOften
	usages
)

// streamRun is the run, in blocks, that a disk transfers in about the time of a seek.
const streamRun = 256

func firstUse(req Request) usage {
	switch {
	case req.Run >= streamRun:
		return streamedOnce
	case req.Write:
		return writtenOnce
	}
	return readOnce
}

// maxUses is the most accesses that a usage tells apart.
const maxUses = 3

func (u usage) uses() int { return int([8]uint8{0, 1, 1, 1, 2, maxUses}[u&7]) }

// after is the usage once req has been added.
func (u usage) after(req Request) usage {
	switch u {
	case unused:
		return firstUse(req)
	case usedTwice, usedOften:
		return usedOften
	default:
		return usedTwice
	}
}

// mark is a block's usage and the ticks since its last access, in one byte.
// A tick is as many misses as a quarter of the cache holds.
type mark uint8

const (
	ticksPerCapacity = 4
	ageBits          = 5
	maxAge           = 1<<ageBits - 1
)

func newMark(u usage, age int) mark { return mark(u)<<ageBits | mark(age) }

func (m mark) usage() usage { return usage(m >> ageBits) }
func (m mark) age() int     { return int(m & maxAge) }
