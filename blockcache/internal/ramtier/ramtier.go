// Package ramtier keeps, in RAM, pages that readers fetched from flash.
//
// It names a page by its slot and its container's use, under which the bytes never
// change. So it cannot go stale, and nothing but its hit ratio depends on Forget.
//
// A Tier is safe for concurrent use. Its lock comes after all others in the
// engine. Its holder neither copies nor fetches a page: a copy takes its frame's lock, for
// which it may have to wait for another's copy, and then lets go of the tier's.
package ramtier

import (
	"sync"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/extent"
	"github.com/hybridfs/hybridfs/policy"
)

const (
	// slabFrames is how many frames are allocated at a time.
	slabFrames = 256
	// frameLocks is how many locks the frames share.
	frameLocks = 64
)

// Page names the bytes of one page on flash.
type Page struct {
	Slot extent.Slot
	Use  uint32
}

func (p Page) key() policy.Key {
	return policy.Key{File: policy.FileID(p.Use), Block: block.No(p.Slot)}
}

func (p Page) plus(i int) Page { return Page{p.Slot + extent.Slot(i), p.Use} }

// Stats count the pages that readers needed from flash, and the bytes that the tier holds.
type Stats struct{ Hits, Misses, CachedBytes uint64 }

// Config describes a tier.
type Config struct {
	Pages  int
	Policy policy.Spec
	// Buffer allocates so many frames. Those of a nil buffer have no content.
	Buffer func(pages int) []byte
	Queue  Queue
}

type frame uint32

// Tier is the cache in RAM. A nil one holds nothing.
type Tier struct {
	buffer  func(pages int) []byte
	copying [frameLocks]sync.RWMutex

	mu     sync.Mutex
	policy policy.Policy
	queue  Queue
	frames map[Page]frame
	slabs  [][]byte
	spare  []frame
	// The misses so far also number the next read of flash.
	hits, misses uint64
}

// New returns an empty tier.
func New(cfg Config) *Tier {
	t := &Tier{buffer: cfg.Buffer, queue: cfg.Queue, frames: map[Page]frame{}}
	t.policy = cfg.Policy.New(policy.Env{Capacity: cfg.Pages, Host: host{t}})
	return t
}

// host is the tier as its policy sees it.
type host struct{ *Tier }

func (h host) Evict(key policy.Key)     { h.release(Page{extent.Slot(key.Block), uint32(key.File)}) }
func (host) Seal(policy.Stream)         {}
func (host) Fixed(policy.Container) int { return 0 }

func (t *Tier) release(page Page) {
	if f, ok := t.frames[page]; ok {
		t.spare = append(t.spare, f)
		delete(t.frames, page)
	}
}

func (t *Tier) has(page Page) bool {
	_, ok := t.frames[page]
	return ok
}

// Forget gives up the frame of a page that has died.
func (t *Tier) Forget(page Page) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.has(page) {
		t.policy.Remove(page.key(), policy.Place{})
		t.release(page)
	}
}

func (t *Tier) bytes(f frame) []byte {
	if int(f/slabFrames) == len(t.slabs) {
		t.slabs = append(t.slabs, t.buffer(slabFrames))
	}
	return block.Page(t.slabs[f/slabFrames], int(f%slabFrames))
}

// copyUnder trades the tier's lock for a frame's while it copies.
func (t *Tier) copyUnder(frameLock sync.Locker, dst, src []byte) {
	frameLock.Lock()
	t.mu.Unlock()
	copy(dst, src)
	frameLock.Unlock()
	t.mu.Lock()
}

// Read fills p with count pages. fetch reads and verifies those that RAM lacks.
func (t *Tier) Read(first Page, count int, p []byte, fetch func(skip, count int) error) error {
	if t == nil {
		return fetch(0, count)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := 0; i < count; {
		if f, ok := t.frames[first.plus(i)]; ok {
			t.policy.Hit(policy.Request{Key: first.plus(i).key()})
			t.hits++
			t.copyUnder(t.copying[f%frameLocks].RLocker(), block.Page(p, i), t.bytes(f))
			i++
			continue
		}
		end := i + 1
		for end < count && !t.has(first.plus(end)) {
			end++
		}
		stamp := t.misses
		t.misses += uint64(end - i)
		t.queue.Issue(stamp)
		t.mu.Unlock()
		err := fetch(i, end-i)
		t.mu.Lock()
		overtaken := uint32(min(stamp-t.queue.Complete(stamp), 1<<31))
		if err != nil {
			return err
		}
		for ; i < end; i++ {
			t.offer(first.plus(i), block.Page(p, i), overtaken)
		}
	}
	return nil
}

func (t *Tier) offer(page Page, data []byte, overtaken uint32) {
	// Another reader may have brought the page meanwhile.
	if t.has(page) || !t.policy.Miss(policy.Request{Key: page.key(), Overtaken: overtaken}) {
		return
	}
	f := frame(len(t.frames))
	if last := len(t.spare) - 1; last >= 0 {
		f, t.spare = t.spare[last], t.spare[:last]
	}
	t.frames[page] = f
	t.copyUnder(&t.copying[f%frameLocks], t.bytes(f), data)
}

// Stats returns the figures so far.
func (t *Tier) Stats() Stats {
	if t == nil {
		return Stats{}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return Stats{t.hits, t.misses, uint64(len(t.frames)) * block.Size}
}
