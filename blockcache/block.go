package blockcache

import "github.com/hybridfs/hybridfs/policy"

// This file keeps the index, the containers' bitmaps and the policy in step.
// Cache.mu is held throughout.

// host is the cache as its policy sees it.
type host struct{ *Cache }

func (h host) Evict(key policy.Key) {
	f := h.fileByID(key.File)
	if f == nil {
		return
	}
	if f.dirtyCount > 0 {
		if s, dirty := f.work.dirty.get(key.Block); dirty {
			h.disown(h.locate(s))
			return
		}
	}
	h.kill(f, key.Block)
}

// Seal is put off until the policy's call has returned, since sealing calls the policy.
func (h host) Seal(s policy.Stream) { h.sealing = append(h.sealing, h.streams[s]) }

func (c *Cache) sealRequested() {
	for len(c.sealing) > 0 {
		k := c.sealing[0]
		c.sealing = c.sealing[1:]
		if k != nil && c.streams[k.stream] == k {
			c.seal(k.stream)
		}
	}
}

func (c *Cache) fileByID(id fileID) *File {
	if c.lastFile == nil || c.lastFile.id != id {
		c.lastFile = c.files[id]
	}
	return c.lastFile
}

// disown records that the policy no longer holds a page.
func (c *Cache) disown(k *container, page int) {
	if k.kept.has(page) {
		k.kept.unset(page)
		c.keptBlocks--
	}
}

// blockFlags are a live page's bits.
type blockFlags struct{ dirty, kept, flushing bool }

func (k *container) flagsOf(page int) blockFlags {
	return blockFlags{k.dirty.has(page), k.kept.has(page), k.flushing.has(page)}
}

// occupy makes a page the live version of a block. The version before it must have been vacated.
func (c *Cache) occupy(f *File, b blockNo, k *container, page int, flags blockFlags) {
	s := c.slotOf(k, page)
	f.index.put(b, s)
	k.live.set(page)
	k.liveCount++
	c.liveBlocks++
	f.blocks++
	if f.is(flagPinned) {
		c.pinnedBlocks++
	}
	if flags.kept {
		k.kept.set(page)
		c.keptBlocks++
	}
	if flags.dirty {
		f.working().dirty.put(b, s)
		k.dirty.set(page)
		k.flushing.put(page, flags.flushing)
		k.dirtyCount++
		f.dirtyCount++
		c.dirtyBlocks++
	}
}

// vacate makes a live page dead. The caller replaces or removes its entry in the file's index.
func (c *Cache) vacate(f *File, b blockNo, k *container, page int) {
	if k.dirty.has(page) {
		c.markClean(f, b, k, page)
	}
	c.disown(k, page)
	if c.ram != nil {
		c.ram.forget(c.slotOf(k, page), k.uses.Load())
	}
	k.live.unset(page)
	k.liveCount--
	c.liveBlocks--
	f.blocks--
	if f.is(flagPinned) {
		c.pinnedBlocks--
	}
	c.costs.update(k)
	c.queue(k)
}

func (c *Cache) markClean(f *File, b blockNo, k *container, page int) {
	f.work.dirty.take(b)
	k.dirty.unset(page)
	k.dirtyCount--
	f.dirtyCount--
	c.dirtyBlocks--
	c.queue(k)
}

// kill takes a block out of the cache without a word to the policy.
func (c *Cache) kill(f *File, b blockNo) {
	s, ok := f.index.take(b)
	if !ok {
		return
	}
	k, page := c.locate(s)
	c.vacate(f, b, k, page)
	if f.blocks == 0 && f.users == 0 {
		c.unused = append(c.unused, f)
	}
}

// remove takes a block out of the cache and the policy.
func (c *Cache) remove(f *File, b blockNo, s slot) {
	if k, page := c.locate(s); k.kept.has(page) {
		c.policy.Remove(policy.Key{File: f.id, Block: b}, k.place(page))
	}
	c.kill(f, b)
}

// removeRange removes the blocks in [from, to), the dirty ones only if asked to.
func (c *Cache) removeRange(f *File, from, to blockNo, dirtyToo bool) {
	for e := range f.index.between(from, to) {
		for i := range e.count {
			if k, page := c.locate(e.slot + slot(i)); dirtyToo || !k.dirty.has(page) {
				c.remove(f, e.block+blockNo(i), e.slot+slot(i))
			}
		}
	}
	c.sealRequested()
}

func (f *File) request(b blockNo, write bool, run uint64) policy.Request {
	return policy.Request{Key: policy.Key{File: f.id, Block: b}, Write: write, Run: run}
}

// touch reports a read of a cached block to the policy.
func (c *Cache) touch(f *File, req policy.Request, k *container, page int) {
	switch {
	case k.kept.has(page):
		req.At = k.place(page)
		c.policy.Hit(req)
	case !f.is(flagPinned) && c.policy.Miss(req):
		c.adopt(req.Key, k, page)
	}
	c.sealRequested()
}

// adopt records that the policy has taken a block that was already on flash.
func (c *Cache) adopt(key policy.Key, k *container, page int) {
	k.kept.set(page)
	c.keptBlocks++
	if c.placer != nil {
		c.placer.Placed(key, k.place(page), policy.Place{}, false)
	}
}

// admission says how a new version of a block gets into the cache.
type admission uint8

const (
	// ifWanted stores a clean block if the policy and the wear budget agree.
	ifWanted admission = iota
	// always stores a clean block without asking.
	always
	// asDirty stores a dirty block; the policy says whether it stays once it is clean.
	asDirty
)

// store offers a new version of a block, and reports whether it is now cached.
// Either way the version before it is gone. The caller has checked hasRoom.
func (c *Cache) store(f *File, req policy.Request, data []byte, sum uint32, how admission) bool {
	b := req.Key.Block
	old, cached := f.index.get(b)
	var wasKept bool
	if cached {
		k, page := c.locate(old)
		wasKept, req.At = k.kept.has(page), k.place(page)
	}
	pinned := !wasKept && f.is(flagPinned) && (cached || c.pinnedBlocks < c.pinLimit())
	if how == ifWanted && !pinned && !c.wear.allows(req.Key, cached) {
		c.stats.ThrottledFills++
		if cached {
			c.remove(f, b, old)
		}
		return false
	}
	kept := !pinned && c.consult(req, wasKept, how)
	if cached {
		// The policy's call may have evicted the very block.
		if _, cached = f.index.get(b); cached {
			k, page := c.locate(old)
			kept = kept && (!wasKept || k.kept.has(page))
		} else if wasKept {
			kept = false
		}
	}
	if !kept && !pinned && how != asDirty {
		if cached {
			c.kill(f, b)
		}
		c.sealRequested()
		return false
	}
	var stream policy.Stream
	if kept && c.placer != nil {
		stream = c.placer.Route(req)
	}
	c.sealRequested()
	k, page := c.appendBlock(stream, req.Key, data, sum, kindData, 0)
	if old, cached = f.index.get(b); cached {
		oldContainer, oldPage := c.locate(old)
		if oldContainer.dirty.has(oldPage) && oldContainer.flushing.has(oldPage) {
			// Backing may get either version, and a crash leaves the log with one.
			f.loosen(offsetOf(b), offsetOf(b+1))
		}
		c.vacate(f, b, oldContainer, oldPage)
	}
	c.occupy(f, b, k, page, blockFlags{dirty: how == asDirty, kept: kept})
	if kept && c.placer != nil {
		c.placer.Placed(req.Key, k.place(page), req.At, wasKept)
		c.sealRequested()
	}
	if f.home == nil && !f.queued {
		f.changed()
	}
	f.counters.flashWrites++
	c.stats.BlockWrites++
	return true
}

// consult reports an access that brings new bytes, and returns whether the policy holds the block.
func (c *Cache) consult(req policy.Request, resident bool, how admission) bool {
	switch {
	case resident:
		c.policy.Hit(req)
		return true
	case how == always:
		c.policy.Insert(req.Key)
		return true
	}
	req.At = policy.Place{}
	return c.policy.Miss(req)
}

// hasRoom reports whether a block can be stored now.
func (c *Cache) hasRoom() bool {
	return c.failure == nil && c.free.Len() > c.reserves.data && !c.buffersFull() && !c.crowded() &&
		(c.placer == nil || c.keptBlocks < c.policyCapacity+c.slack)
}

// fitPolicy shrinks the policy by the pinned and dirty blocks that it does not hold.
func (c *Cache) fitPolicy() {
	capacity := c.layout.Capacity
	want := max(capacity-(c.liveBlocks-c.keptBlocks), capacity/8, 1)
	if step := capacity / 64; want < c.policyCapacity-step || want > c.policyCapacity+step ||
		want == capacity && want != c.policyCapacity {
		c.policyCapacity = want
		c.policy.Resize(want)
		c.sealRequested()
	}
	if c.reclaimDue() {
		c.wakeReclaim.ring()
	}
}
