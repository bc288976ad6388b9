// Package blike models bcache on an SSD with a translation layer. It is the
// baseline B_like of the WLFC paper, and exists only for the simulator.
//
// Blocks are appended to buckets, which are reused once they are empty or else
// in LRU order. A journal and a B+ tree record where the blocks are. Below
// that, the SSD keeps a second log with its own garbage collection.
//
// Where the model simplifies, it favours bcache: buckets have the size of an
// erase block, bcache itself copies nothing, the journal has no timer, index
// pages are written only when full, and deleted files are noticed.
//
// A Replay serves one goroutine.
package blike

import (
	"cmp"
	"container/list"
	"fmt"
	"math"
	"slices"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/internal/sim/trace"
	"github.com/hybridfs/hybridfs/policy"
)

const (
	blockSize = flashdev.PageSize
	// keysPerPage is for bcache's key with one pointer, of 24 bytes.
	keysPerPage = blockSize / 24
	// indexWrites counts how often a key is written: appended to its node, and again when that is compacted.
	indexWrites = 2
	// sequentialCutoff is bcache's default, in blocks. Longer streams pass by.
	sequentialCutoff = 4 << 20 / blockSize
	minBuckets       = 16
)

// Replay plays a trace against the model.
type Replay struct {
	spec   Spec
	writes blockcache.WritePolicy
	disk   func(write bool, file policy.FileID, off, length int64)
	ftl    *ftl
	stats  blockcache.Stats

	files      map[policy.FileID]*file
	blocks     []block // by address; the metadata ring lies above them
	buckets    []bucket
	bucketSize address
	// order lists the buckets but the open one: the empty ones first, then from the least recently used.
	order list.List
	// next is the address to write, in the open bucket.
	next  address
	dirty int

	ring, ringSize         address
	journalKeys, indexKeys int
}

type file struct {
	index map[policy.BlockNo]address
	dirty map[policy.BlockNo]struct{}
	// The last request ended at end, after so long a run.
	end, run policy.BlockNo
}

type block struct {
	key         policy.Key
	live, dirty bool
}

type bucket struct {
	number      address
	live, dirty int
	place       *list.Element // nil while open
}

// NewReplay makes an empty cache on an SSD that offers the layout's capacity. Of
// cfg it uses the write policy, the model and the clock. disk is told of each I/O to backing.
func NewReplay(spec Spec, cfg blockcache.Config, layout blockcache.Layout,
	disk func(write bool, file policy.FileID, off, length int64),
) (*Replay, error) {
	if layout.Capacity < minBuckets || layout.Containers*layout.Pages > math.MaxInt32 {
		return nil, fmt.Errorf("%s needs a cache of %d blocks to 8 TiB", Name, minBuckets)
	}
	size := min(layout.Pages, layout.Capacity/minBuckets)
	total := layout.Capacity / size
	metadata := max(total/128, 2) // as bcache sizes its journal
	r := &Replay{
		spec: spec, writes: cfg.WritePolicy, disk: disk,
		ftl:   newFTL(flashdev.New(nil, layout.Geometry, cfg.Model, cfg.Clock), layout.Geometry, total*size),
		files: map[policy.FileID]*file{}, blocks: make([]block, (total-metadata)*size), buckets: make([]bucket, total-metadata),
		bucketSize: address(size), ringSize: address(metadata * size),
	}
	for i := 1; i < len(r.buckets); i++ {
		b := &r.buckets[i]
		b.number, b.place = address(i), r.order.PushBack(b)
	}
	return r, nil
}

// Device is the flash below the translation layer.
func (r *Replay) Device() *flashdev.Device { return r.ftl.dev }

// Stats fills in the hits, the block writes, and as copy-forwards the SSD's own copies.
func (r *Replay) Stats() blockcache.Stats {
	s := r.stats
	s.CopyForwards = r.ftl.copies
	return s
}

// Apply plays one event.
func (r *Replay) Apply(e blockcache.Event) error {
	f := r.files[e.File]
	if f == nil {
		f = &file{index: map[policy.BlockNo]address{}, dirty: map[policy.BlockNo]struct{}{}}
		r.files[e.File] = f
	}
	first, end := trace.Request{Event: e}.Blocks()
	switch e.Op {
	case blockcache.OpRead, blockcache.OpWarm, blockcache.OpWrite:
		return r.access(f, e, first, end)
	case blockcache.OpBarrier:
		switch r.writes {
		case blockcache.Flush:
			return cmp.Or(r.cleanFile(e.File), r.writeJournal())
		case blockcache.Persist:
			return r.writeJournal()
		default:
		}
	case blockcache.OpCommit:
		return r.writeJournal()
	case blockcache.OpWriteBack:
		return r.cleanFile(e.File)
	case blockcache.OpDiscard:
		r.dropRange(f, first, end)
	case blockcache.OpTruncate:
		r.dropRange(f, first, math.MaxUint64)
	case blockcache.OpDelete:
		r.dropRange(f, 0, math.MaxUint64)
		delete(r.files, e.File)
	}
	return nil
}

// Finish writes back what is dirty.
func (r *Replay) Finish() error {
	for i := range r.buckets {
		if err := r.cleanBucket(&r.buckets[i]); err != nil {
			return err
		}
	}
	return r.writeJournal()
}

func (r *Replay) access(f *file, e blockcache.Event, first, end policy.BlockNo) (err error) {
	if first != f.end {
		f.run = 0
	}
	f.end, f.run = end, f.run+end-first
	write := e.Op == blockcache.OpWrite
	admit := e.Op == blockcache.OpWarm || f.run < sequentialCutoff && (!write || r.writes != blockcache.Around)
	dirty := write && admit && r.writes.Absorbs()
	stored := r.stats.BlockWrites
	for b := first; b < end && err == nil; b++ {
		at, hit := f.index[b]
		switch {
		case hit && write:
			r.stats.WriteHits++
			r.drop(at)
		case hit:
			if e.Op == blockcache.OpRead {
				err = r.hit(at)
			}
			continue
		}
		if !dirty {
			r.disk(write, e.File, int64(b)*blockSize, blockSize)
		}
		if admit {
			err = r.store(f, policy.Key{File: e.File, Block: b}, dirty)
		}
	}
	if err == nil && (write || r.stats.BlockWrites > stored) {
		err = r.insertKey(write)
	}
	// The limit is the one at which the engine starts to write back.
	for b := r.order.Front(); err == nil && b != nil && r.dirty > len(r.blocks)/2; b = b.Next() {
		err = r.cleanBucket(bucketOf(b))
	}
	return err
}

func bucketOf(e *list.Element) *bucket { return e.Value.(*bucket) }

func (r *Replay) hit(at address) error {
	r.stats.ReadHits++
	if b := &r.buckets[at/r.bucketSize]; b.place != nil {
		r.order.MoveToBack(b.place)
	}
	return r.ftl.read(at)
}

func (r *Replay) store(f *file, key policy.Key, dirty bool) error {
	at := r.next
	b := &r.buckets[at/r.bucketSize]
	r.blocks[at], f.index[key.Block] = block{key, true, dirty}, at
	b.live++
	if dirty {
		f.dirty[key.Block] = struct{}{}
		b.dirty++
		r.dirty++
	}
	r.stats.BlockWrites++
	if err := r.ftl.write(at); err != nil {
		return err
	}
	if r.next++; r.next%r.bucketSize != 0 {
		return nil
	}
	b.place = r.order.PushBack(b)
	return r.reuse(bucketOf(r.order.Front()))
}

func (r *Replay) reuse(b *bucket) error {
	if err := r.cleanBucket(b); err != nil {
		return err
	}
	r.order.Remove(b.place)
	b.place, r.next = nil, b.number*r.bucketSize
	for at := r.next; at < r.next+r.bucketSize; at++ {
		r.drop(at)
	}
	// The bucket's new generation has to be on flash before its new data.
	return r.writeMetadata()
}

func (r *Replay) drop(at address) {
	if !r.blocks[at].live {
		return
	}
	key, b := r.blocks[at].key, &r.buckets[at/r.bucketSize]
	f := r.files[key.File]
	r.markClean(f, at)
	delete(f.index, key.Block)
	r.blocks[at].live = false
	if b.live--; b.live > 0 {
		return
	}
	if b.place != nil {
		r.order.MoveToFront(b.place)
	}
	for i := address(0); r.spec.discard && i < r.bucketSize; i++ {
		r.ftl.trim(b.number*r.bucketSize + i)
	}
}

func (r *Replay) markClean(f *file, at address) {
	if k := &r.blocks[at]; k.dirty {
		k.dirty = false
		delete(f.dirty, k.key.Block)
		r.buckets[at/r.bucketSize].dirty--
		r.dirty--
	}
}

func (r *Replay) dropRange(f *file, first, end policy.BlockNo) {
	var doomed []address
	for b, at := range f.index {
		if first <= b && b < end {
			doomed = append(doomed, at)
		}
	}
	slices.Sort(doomed) // a map's order would make runs differ
	for _, at := range doomed {
		r.drop(at)
	}
}

func (r *Replay) cleanFile(id policy.FileID) error {
	var keys []policy.Key
	for b := range r.files[id].dirty {
		keys = append(keys, policy.Key{File: id, Block: b})
	}
	return r.clean(keys)
}

func (r *Replay) cleanBucket(b *bucket) error {
	if b.dirty == 0 {
		return nil
	}
	var keys []policy.Key
	for _, k := range r.blocks[b.number*r.bucketSize:][:r.bucketSize] {
		if k.dirty {
			keys = append(keys, k.key)
		}
	}
	return r.clean(keys)
}

// clean writes dirty blocks back in ascending order. Each run of them needs a new key.
func (r *Replay) clean(keys []policy.Key) error {
	slices.SortFunc(keys, func(a, b policy.Key) int { return cmp.Or(cmp.Compare(a.File, b.File), cmp.Compare(a.Block, b.Block)) })
	for i, key := range keys {
		f := r.files[key.File]
		r.markClean(f, f.index[key.Block])
		r.disk(true, key.File, int64(key.Block)*blockSize, blockSize)
		err := r.ftl.read(f.index[key.Block])
		if err == nil && (i == 0 || keys[i-1] != policy.Key{File: key.File, Block: key.Block - 1}) {
			err = r.insertKey(false)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// insertKey adds an extent to the index. Only a write also goes through the journal.
func (r *Replay) insertKey(journaled bool) (err error) {
	if r.indexKeys += indexWrites; r.indexKeys >= keysPerPage {
		r.indexKeys, err = 0, r.writeMetadata()
	}
	if journaled {
		r.journalKeys++
	}
	if err == nil && r.journalKeys >= keysPerPage {
		err = r.writeJournal()
	}
	return err
}

func (r *Replay) writeJournal() error {
	if r.journalKeys == 0 {
		return nil
	}
	r.journalKeys = 0
	return r.writeMetadata()
}

func (r *Replay) writeMetadata() error {
	r.ring = (r.ring + 1) % r.ringSize
	return r.ftl.write(address(len(r.blocks)) + r.ring)
}
