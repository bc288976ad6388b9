package flashlog

import (
	"sync/atomic"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

// Container is an erase block.
type Container struct {
	Entry
	id     flashdev.Container
	state  format.ContainerState
	stream policy.Stream
	epoch  format.Epoch
	erases uint32
	// use changes before the pages do, so a reader can tell that it lost a race with reuse.
	use atomic.Pointer[use]
	// end is the first page that no batch has taken.
	end        int
	lastCommit format.CommitNo

	// Of the live pages, dirty ones are owed to backing.
	live, dirty           format.Bitmap
	liveCount, dirtyCount int
	// runs tells which blocks were written to the pages, live or not.
	runs []run

	// residents may have their newest record here; residentBytes counts those that do.
	residents     []Object
	residentBytes int

	// A container that can be a victim is linked into the list for its cost; otherwise cost is -1.
	cost       int
	prev, next *Container

	tail *tail
}

// use is what readers need of a container, from its opening until it is opened again.
type use struct {
	number uint32
	// sums holds each page's CRC. An entry is written once, before any reader can find the page.
	sums []uint32
	// buffer is nil once all pages are on the device.
	buffer atomic.Pointer[buffer]
}

// run is consecutive blocks of a file on consecutive pages, in 16 bytes.
type run struct{ fileAndPage, blockAndCount uint64 }

// A page's number, and a count less one, are below runBase.
const runBase = format.MaxPages

func newRun(key policy.Key, page, count int) run {
	return run{uint64(key.File)*runBase + uint64(page), uint64(key.Block)*runBase + uint64(count-1)}
}

func (r run) page() int  { return int(r.fileAndPage % runBase) }
func (r run) count() int { return int(r.blockAndCount%runBase) + 1 }

// key names the run's i-th block.
func (r run) key(i int) policy.Key {
	return policy.Key{File: policy.FileID(r.fileAndPage / runBase), Block: block.No(r.blockAndCount/runBase) + block.No(i)}
}

// renew gives the container fresh tables. The old sums may still be in a reader's hands.
func (k *Container) renew(pages int, number uint32) {
	words := format.BitmapWords(pages)
	both := make(format.Bitmap, 2*words)
	k.live, k.dirty, k.runs = both[:words], both[words:], nil
	k.use.Store(&use{number: number, sums: make([]uint32, pages)})
}

// ID needs no lock.
func (k *Container) ID() flashdev.Container { return k.id }

func (k *Container) State() format.ContainerState { return k.state }
func (k *Container) Stream() policy.Stream        { return k.stream }
func (k *Container) Epoch() format.Epoch          { return k.epoch }
func (k *Container) Erases() uint32               { return k.erases }

// LastCommit is the newest commit that has a batch in the container.
func (k *Container) LastCommit() format.CommitNo { return k.lastCommit }

// Live and Dirty are for reading. Log.SetPage changes them.
func (k *Container) Live() format.Bitmap  { return k.live }
func (k *Container) Dirty() format.Bitmap { return k.dirty }
func (k *Container) LiveCount() int       { return k.liveCount }
func (k *Container) DirtyCount() int      { return k.dirtyCount }

// RecordPages is what it costs to move the container's records. Each is written twice: in its batch and in the summary.
func (k *Container) RecordPages() int { return 2 * k.residentBytes / block.Size }

// Reclaimable reports whether the container takes no more appends, and is nobody's victim yet.
func (k *Container) Reclaimable() bool { return k.cost >= 0 }

// EachLive calls visit for each page that is live when its turn comes.
func (k *Container) EachLive(visit func(key policy.Key, page int)) {
	for _, r := range k.runs {
		for i := range r.count() {
			if page := r.page() + i; k.live.Has(page) {
				visit(r.key(i), page)
			}
		}
	}
}

// AppendRecord makes a Container an Object.
func (k *Container) AppendRecord(p []byte) []byte {
	r := format.ContainerRecord{ID: k.id, Epoch: k.epoch, Erases: k.erases, State: k.state, Stream: k.stream, End: k.end}
	if k.liveCount > 0 {
		r.Live = k.live
	}
	if k.dirtyCount > 0 {
		r.Dirty = k.dirty
	}
	return r.Append(p)
}

// PageState is what a page is to recovery.
type PageState uint8

const (
	Dead PageState = iota
	Clean
	Dirty
)

// SetPage changes a page's state. Only a page that Append has just returned may come alive.
func (l *Log) SetPage(k *Container, page int, to PageState) {
	wasLive := k.live.Has(page)
	k.set(page, to)
	if to == Dead {
		l.Space.costs.update(k)
	}
	// The batch of a new page has queued its container.
	if wasLive {
		l.Queue(k)
	}
}

func (k *Container) set(page int, to PageState) {
	put := func(pages format.Bitmap, count *int, on bool) {
		if pages.Has(page) == on {
			return
		}
		if pages.Put(page, on); on {
			*count++
		} else {
			*count--
		}
	}
	put(k.live, &k.liveCount, to != Dead)
	put(k.dirty, &k.dirtyCount, to == Dirty)
}
