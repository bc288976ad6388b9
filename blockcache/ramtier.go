package blockcache

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

const (
	defaultRAMPolicy = "sac"
	maxRAMBytes      = 1 << 42
	// ramSlabFrames is how many frames are allocated at a time.
	ramSlabFrames = 256
)

// ParseRAMPolicy reads a policy that can run the RAM tier.
func ParseRAMPolicy(text string) (policy.Spec, error) {
	if spec, err := policy.Parse(text); err == nil && !spec.Containers() {
		return spec, nil
	}
	names := slices.DeleteFunc(policy.Names(), func(name string) bool {
		spec, _ := policy.Parse(name)
		return spec.Containers()
	})
	if name, _, _ := strings.Cut(text, ":"); slices.Contains(names, name) {
		return policy.Parse(text) // for the error about its options
	}
	return policy.Spec{}, fmt.Errorf("%q is no policy for RAM: choose one of %s", text, strings.Join(names, ", "))
}

func (c Config) validateRAM() error {
	if c.RAMSize != 0 && (c.RAMSize < blockSize || c.RAMSize > maxRAMBytes) {
		return fmt.Errorf("a RAM tier of %d bytes is not possible; give 0 for none, or 4 KiB to 4 TiB", c.RAMSize)
	}
	if c.RAMPolicy == (policy.Spec{}) {
		return nil
	}
	_, err := ParseRAMPolicy(c.RAMPolicy.String())
	return err
}

// ramTier keeps pages that readers fetched from flash. It names them by their
// place and the container's use count, under which the bytes never change. So
// it cannot go stale, and nothing but its hit ratio depends on forget.
//
// Its lock comes after all others. A nil ramTier holds nothing.
type ramTier struct {
	hasBytes bool
	// watch is set on a device without bytes, whose reads return before they complete.
	watch *watchedClock

	mu     sync.Mutex
	policy policy.Policy
	frames map[ramPage]ramFrame
	slabs  [][]byte
	spare  []ramFrame

	// waiting holds the reads that have not completed, in the order of their issue.
	waiting   []flashRead
	nextStamp uint64

	hits, misses uint64
}

type (
	ramFrame uint32
	ramPage  struct {
		slot slot
		uses uint32
	}
)

func (p ramPage) key() policy.Key {
	return policy.Key{File: policy.FileID(p.uses), Block: blockNo(p.slot)}
}

type flashRead struct {
	// stamp counts the pages that were asked for before.
	stamp uint64
	// done is the modelled completion, where that is watched.
	done time.Duration
}

// watchedClock remembers when the latest operation completes.
type watchedClock struct {
	flashdev.Clock
	done time.Duration
}

func (w *watchedClock) WaitUntil(t time.Duration) {
	w.done = t
	w.Clock.WaitUntil(t)
}

// newRAMTier also returns the clock that the device is to run on.
func newRAMTier(cfg Config, hasBytes bool) (*ramTier, flashdev.Clock) {
	if cfg.RAMSize == 0 {
		return nil, cfg.Clock
	}
	spec := cfg.RAMPolicy
	if spec == (policy.Spec{}) {
		spec, _ = policy.Parse(defaultRAMPolicy)
	}
	t := &ramTier{hasBytes: hasBytes, frames: map[ramPage]ramFrame{}}
	t.policy = spec.New(policy.Env{Capacity: int(cfg.RAMSize / blockSize), Host: t})
	if hasBytes {
		return t, cfg.Clock
	}
	t.watch = &watchedClock{Clock: cfg.Clock}
	return t, t.watch
}

// Evict, Seal and Fixed make the tier its policy's host.
func (t *ramTier) Evict(key policy.Key)     { t.release(ramPage{slot(key.Block), uint32(key.File)}) }
func (*ramTier) Seal(policy.Stream)         {}
func (*ramTier) Fixed(policy.Container) int { return 0 }

func (t *ramTier) release(page ramPage) {
	t.spare = append(t.spare, t.frames[page])
	delete(t.frames, page)
}

// forget gives up the frame of a page that has died.
func (t *ramTier) forget(s slot, uses uint32) {
	t.mu.Lock()
	defer t.mu.Unlock()
	page := ramPage{s, uses}
	if _, ok := t.frames[page]; ok {
		t.policy.Remove(page.key(), policy.Place{})
		t.release(page)
	}
}

func (t *ramTier) bytes(f ramFrame) []byte {
	if !t.hasBytes {
		return nil
	}
	if int(f/ramSlabFrames) == len(t.slabs) {
		t.slabs = append(t.slabs, make([]byte, ramSlabFrames*blockSize))
	}
	return pageOf(t.slabs[f/ramSlabFrames], int(f%ramSlabFrames))
}

// readPiece is readFlash through the RAM tier.
func (f *File) readPiece(pc piece, p []byte) error {
	c := f.cache
	if c.ram == nil {
		return f.readFlash(pc, p)
	}
	return c.ram.read(ramPage{c.slotOf(pc.container, pc.page), pc.uses}, pc.count, p, func(skip, count int) error {
		part := pc
		part.block, part.page, part.count = pc.block+blockNo(skip), pc.page+skip, count
		return f.readFlash(part, pagesOf(p, skip, count))
	})
}

// modelRead is readPiece on a device without bytes, which cannot fail.
func (c *Cache) modelRead(e extent) {
	k, page := c.locate(e.slot)
	if c.ram == nil {
		_ = c.dev.Read(k.id, page, int(e.count), nil)
		return
	}
	// The model knows when each page returns.
	for i := range int(e.count) {
		_ = c.ram.read(ramPage{e.slot + slot(i), k.uses.Load()}, 1, nil, func(_, _ int) error {
			return c.dev.Read(k.id, page+i, 1, nil)
		})
	}
}

// read fills p with count pages. fetch reads and verifies those that RAM lacks.
func (t *ramTier) read(first ramPage, count int, p []byte, fetch func(skip, count int) error) error {
	at := func(i int) ramPage { return ramPage{first.slot + slot(i), first.uses} }
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := 0; i < count; {
		if frame, ok := t.frames[at(i)]; ok {
			copy(pageOf(p, i), t.bytes(frame))
			t.policy.Hit(policy.Request{Key: at(i).key()})
			t.hits++
			i++
			continue
		}
		end := i + 1
		for end < count && !t.has(at(end)) {
			end++
		}
		stamp := t.issue(end - i)
		t.mu.Unlock()
		err := fetch(i, end-i)
		t.mu.Lock()
		overtaken := t.complete(stamp)
		if err != nil {
			return err
		}
		for ; i < end; i++ {
			t.offer(at(i), pageOf(p, i), overtaken)
		}
	}
	return nil
}

func (t *ramTier) has(page ramPage) bool {
	_, ok := t.frames[page]
	return ok
}

func (t *ramTier) issue(pages int) (stamp uint64) {
	stamp = t.nextStamp
	t.nextStamp += uint64(pages)
	t.misses += uint64(pages)
	t.waiting = append(t.waiting, flashRead{stamp: stamp})
	return stamp
}

// complete returns how far a read has overtaken the first that still waits. SAC
// takes that distance for the number of earlier requests.
func (t *ramTier) complete(stamp uint64) uint32 {
	if t.watch == nil {
		first := t.waiting[0].stamp
		t.waiting = slices.DeleteFunc(t.waiting, func(r flashRead) bool { return r.stamp == stamp })
		return uint32(min(stamp-first, 1<<31))
	}
	// A read that completes before an earlier one can never be the first that
	// waits, so only the others are kept, and they are in order of completion.
	done, now := t.watch.done, t.watch.Now()
	earlier := t.waiting[:len(t.waiting)-1]
	after := func(r flashRead, at time.Duration) int {
		if r.done > at {
			return 1
		}
		return -1
	}
	over, _ := slices.BinarySearchFunc(earlier, now, after)
	t.waiting = earlier[over:]
	if first, _ := slices.BinarySearchFunc(t.waiting, done, after); first < len(t.waiting) {
		return uint32(min(stamp-t.waiting[first].stamp, 1<<31))
	}
	t.waiting = append(t.waiting, flashRead{stamp, done})
	return 0
}

func (t *ramTier) offer(page ramPage, data []byte, overtaken uint32) {
	// Another reader may have brought the page meanwhile.
	if t.has(page) || !t.policy.Miss(policy.Request{Key: page.key(), Overtaken: overtaken}) {
		return
	}
	frame := ramFrame(len(t.frames))
	if last := len(t.spare) - 1; last >= 0 {
		frame, t.spare = t.spare[last], t.spare[:last]
	}
	t.frames[page] = frame
	copy(t.bytes(frame), data)
}

// RAMStats are the figures of the RAM tier. Hits and misses count the pages that readers needed from flash.
type RAMStats struct{ Hits, Misses, CachedBytes uint64 }

func (t *ramTier) stats() RAMStats {
	if t == nil {
		return RAMStats{}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return RAMStats{t.hits, t.misses, uint64(len(t.frames)) * blockSize}
}
