package offline

import (
	"cmp"
	"container/heap"
	"slices"

	"github.com/hybridfs/hybridfs/flashdev"
)

// block is a resident copy. The zero block is a dead page: nothing is due at position 0.
type block struct {
	due     position
	lastHit position // set only where blocks are packed by it
	moved   bool     // it has been on flash before
}

// address numbers the pages of flash from 1, and then the write buffer's. 0 is nowhere.
type address uint32

// flash places blocks in containers and reclaims the emptiest.
//
// Without a write buffer it is a page-mapped FTL: blocks are appended as they
// come. With one, it is the paper's C: blocks gather in RAM, and are written
// sorted by when they die, so that containers tend to empty all at once.
type flash struct {
	dev   *flashdev.Device
	pages int // in a container
	// blocks holds every address. Those from buffer on are the write buffer, which has no gaps.
	blocks       []block
	buffer       address
	bufferBlocks int
	// slots[p] is where the block lies that is due at p.
	slots []address

	free   flashdev.FreeList
	sealed victimQueue
	open   flashdev.Container
	used   int // pages of open

	writes, copyForwards uint64
	err                  error // the device's first
}

func newFlash(dev *flashdev.Device, geo flashdev.Geometry, bufferContainers int, slots []address) *flash {
	clear(slots)
	buffer := 1 + geo.Containers*geo.Pages
	f := &flash{
		dev: dev, pages: geo.Pages, used: geo.Pages, slots: slots,
		blocks: make([]block, buffer), buffer: address(buffer), bufferBlocks: bufferContainers * geo.Pages,
		sealed: victimQueue{live: make([]int, geo.Containers), index: slices.Repeat([]int{notQueued}, geo.Containers)},
	}
	for c := range geo.Containers {
		f.free.Put(flashdev.Container(c), 0)
	}
	return f
}

func (f *flash) locate(a address) (c flashdev.Container, page int) {
	return flashdev.Container(int(a-1) / f.pages), int(a-1) % f.pages
}

func (f *flash) put(a address, b block) {
	f.blocks[a] = b
	if b.due != never {
		f.slots[b.due] = a
	}
}

func (f *flash) check(err error) {
	if f.err == nil {
		f.err = err
	}
}

func (f *flash) read(a address) {
	if a < f.buffer {
		c, page := f.locate(a)
		f.check(f.dev.Read(c, page, 1, nil))
	}
}

// postpone keeps a block until a later position.
func (f *flash) postpone(a address, due position) {
	b := f.blocks[a]
	b.due = due
	f.put(a, b)
}

func (f *flash) drop(a address) {
	if a >= f.buffer {
		last := len(f.blocks) - 1
		f.put(a, f.blocks[last])
		f.blocks = f.blocks[:last]
		return
	}
	c, _ := f.locate(a)
	f.blocks[a] = block{}
	f.sealed.kill(c)
}

func (f *flash) insert(b block) {
	if f.bufferBlocks == 0 {
		f.append(b)
		return
	}
	if f.stage(b); len(f.blocks)-int(f.buffer) >= f.bufferBlocks {
		f.flush()
	}
}

// append reclaims into the last free container, which a victim's survivors never fill.
func (f *flash) append(b block) {
	if f.used == f.pages {
		f.openContainer()
		if f.free.Len() == 0 {
			f.reclaim(f.program)
		}
	}
	f.program(b)
}

func (f *flash) stage(b block) {
	f.blocks = append(f.blocks, block{})
	f.put(address(len(f.blocks)-1), b)
}

// flush writes the buffer. The survivors of the containers that make way start the next one.
func (f *flash) flush() {
	batch := slices.Clone(f.blocks[f.buffer:])
	f.blocks = f.blocks[:f.buffer]
	slices.SortFunc(batch, func(a, b block) int { return cmp.Compare(a.lastHit, b.lastHit) })
	for _, b := range batch {
		if f.used == f.pages {
			if f.free.Len() == 0 {
				f.reclaim(f.stage)
			}
			f.openContainer()
		}
		f.program(b)
	}
}

func (f *flash) openContainer() {
	f.open, _ = f.free.Take()
	f.used = 0
	if f.dev.Written(f.open) {
		f.dev.Erase(f.open)
	}
}

func (f *flash) program(b block) {
	f.check(f.dev.Program(f.open, f.used, 1, nil))
	if b.moved {
		f.copyForwards++
	} else {
		f.writes++
	}
	f.put(address(1+int(f.open)*f.pages+f.used), b)
	f.sealed.live[f.open]++
	if f.used++; f.used == f.pages {
		heap.Push(&f.sealed, f.open)
	}
}

// reclaim frees the emptiest container, and hands its live blocks to move.
func (f *flash) reclaim(move func(block)) {
	victim := f.sealed.order[0]
	heap.Pop(&f.sealed)
	f.sealed.live[victim] = 0
	for a := address(1 + int(victim)*f.pages); a < address(1+int(victim+1)*f.pages); a++ {
		if b := f.blocks[a]; b != (block{}) {
			f.blocks[a], b.moved = block{}, true
			move(b)
		}
	}
	f.free.Put(victim, f.dev.Erases(victim))
}
