package blockcache

import (
	"sync/atomic"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

// commitNo numbers commits, and epoch the uses of containers. Each mount
// starts both in a range of its own, so that no crash can repeat one.
type (
	commitNo uint64
	epoch    uint64
)

const mountShift = 40

type containerState uint8

const (
	stateFree containerState = iota
	// stateOpen takes appends.
	stateOpen
	// stateSealed ends with a summary.
	stateSealed
	// stateAbandoned was open at a crash, so it has no summary.
	stateAbandoned
)

// container is an erase block. Cache.mu guards all but uses.
type container struct {
	item
	id     flashdev.Container
	state  containerState
	stream policy.Stream
	epoch  epoch
	erases uint32
	// uses changes before the pages do, so a reader can tell that it lost a race with reuse.
	uses atomic.Uint32
	// end is the first page that no batch has taken.
	end        int
	lastCommit commitNo

	// Of the live pages, dirty ones are owed to backing, kept ones are resident
	// in the policy, and flushing ones are covered by a write-back under way.
	live, dirty, kept, flushing bitmap
	liveCount, dirtyCount       int
	// sums holds each page's CRC. An entry is written once, so readers need no lock.
	sums []uint32
	// runs tells which blocks were written to the pages, live or not.
	runs []run

	// residents may have their newest version here; residentBytes counts those that do.
	residents     []logged
	residentBytes int

	// A container that can be a victim is linked into costs[cost]; otherwise cost is -1.
	cost       int
	prev, next *container

	*tail
}

// run is consecutive blocks of a file on consecutive pages, in 16 bytes.
type run struct{ fileAndPage, blockAndCount uint64 }

const (
	runShift = 12 // a page number, and a count less one, are below maxPages
	maxBlock = 1<<(64-runShift) - 1
	maxFile  = 1<<(64-runShift) - 1
)

func newRun(key policy.Key, page, count int) run {
	return run{uint64(key.File)<<runShift | uint64(page), uint64(key.Block)<<runShift | uint64(count-1)}
}

func (r run) file() fileID   { return fileID(r.fileAndPage >> runShift) }
func (r run) page() int      { return int(r.fileAndPage & (maxPages - 1)) }
func (r run) block() blockNo { return blockNo(r.blockAndCount >> runShift) }
func (r run) count() int     { return int(r.blockAndCount&(maxPages-1)) + 1 }

// allocate gives the container fresh tables. The old sums may still be in a reader's hands.
func (k *container) allocate(pages int, withSums bool) {
	words := bitmapWords(pages)
	all := make(bitmap, 4*words)
	k.live, k.dirty, k.kept, k.flushing = all[:words], all[words:2*words], all[2*words:3*words], all[3*words:]
	k.runs = nil
	if withSums {
		k.sums = make([]uint32, pages)
	}
}

// eachLive calls visit for each page that is live when its turn comes.
func (k *container) eachLive(visit func(key policy.Key, page int)) {
	for _, r := range k.runs {
		for i := range r.count() {
			if page := r.page() + i; k.live.has(page) {
				visit(policy.Key{File: r.file(), Block: r.block() + blockNo(i)}, page)
			}
		}
	}
}

func (k *container) place(page int) policy.Place {
	return policy.Place{Container: policy.Container(k.id), Page: uint32(page)}
}

func (c *Cache) slotOf(k *container, page int) slot {
	return slot(k.id)*slot(c.layout.Pages) + slot(page)
}

func (c *Cache) locate(s slot) (*container, int) {
	pages := slot(c.layout.Pages)
	return &c.containers[s/pages], int(s % pages)
}

// costLists sorts the possible victims by the pages that reclaiming them would write.
// Equals take turns, or some would never be erased.
type costLists struct {
	heads, tails []*container
	// lowest is at or below the first list that is not empty.
	lowest int
}

func (l *costLists) add(k *container) {
	// Every item is written twice: in its batch and in the summary.
	k.cost = min(k.liveCount+2*k.residentBytes/blockSize, len(l.heads)-1)
	k.prev, k.next = l.tails[k.cost], nil
	if k.prev != nil {
		k.prev.next = k
	} else {
		l.heads[k.cost] = k
	}
	l.tails[k.cost] = k
	l.lowest = min(l.lowest, k.cost)
}

func (l *costLists) remove(k *container) {
	if k.prev != nil {
		k.prev.next = k.next
	} else {
		l.heads[k.cost] = k.next
	}
	if k.next != nil {
		k.next.prev = k.prev
	} else {
		l.tails[k.cost] = k.prev
	}
	k.cost, k.prev, k.next = -1, nil, nil
}

// update re-sorts k, if it is listed.
func (l *costLists) update(k *container) {
	if k.cost >= 0 {
		l.remove(k)
		l.add(k)
	}
}

func (l *costLists) cheapest() *container {
	for ; l.lowest < len(l.heads); l.lowest++ {
		if k := l.heads[l.lowest]; k != nil {
			return k
		}
	}
	return nil
}
