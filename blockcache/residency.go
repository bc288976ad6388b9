package blockcache

import (
	"context"
	"fmt"
	"syscall"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/policy"
)

// This file lets the user say what is cached.

// Warm brings the file's data into the cache, past the policy's admission filter.
func (f *File) Warm(ctx context.Context, progress func(bytes int64)) error {
	c := f.cache
	buffer := getBuffer()
	defer putBuffer(buffer)
	for off := int64(0); ctx.Err() == nil; {
		c.mu.Lock()
		backed, whole, failure := f.backed, blockNo(f.blocks) >= blocksFor(f.size), c.failure
		c.mu.Unlock()
		if whole {
			progress(max(backed-off, 0))
			return nil
		}
		if off >= backed || failure != nil {
			return failure
		}
		if off > 0 {
			// Holes take no disk time, so they are not worth flash.
			data, err := f.findInBacking(off, unix.SEEK_DATA, backed)
			if err != nil {
				return err
			}
			data = min(data, backed) / blockSize * blockSize
			progress(max(data-off, 0))
			off = max(off, data)
		}
		if _, err := f.readBlocks(blockOf(off), buffer, forWarming); err != nil {
			return err
		}
		progress(min(backed-off, chunkBytes))
		off += min(backed-off, chunkBytes)
	}
	return ctx.Err()
}

// Evict drops the file's clean blocks, unless it is pinned.
func (f *File) Evict() {
	c := f.cache
	c.mu.Lock()
	pinned := f.is(flagPinned)
	if !pinned {
		c.record(Event{OpDiscard, f.id, 0, f.size, f.size})
	}
	c.mu.Unlock()
	if !pinned {
		f.dropClean(0, endOfBlocks)
	}
}

// pinLimit leaves a quarter of the cache to dirty data and the policy.
func (c *Cache) pinLimit() int { return c.layout.Capacity * 3 / 4 }

// CheckPin returns an error, with the numbers, unless so many more bytes can be pinned.
func (c *Cache) CheckPin(bytes int64) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	size := func(blocks int) string { return humanize.IBytes(uint64(blocks) * blockSize) }
	if need := int(blocksFor(bytes)); need > c.pinLimit()-c.pinnedBlocks {
		return fmt.Errorf("the pin does not fit: it needs %s, and %s of the %s that can be pinned are taken: %w",
			size(need), size(c.pinnedBlocks), size(c.pinLimit()), syscall.ENOSPC)
	}
	return nil
}

// Pinned reports whether the file's blocks are exempt from eviction.
func (f *File) Pinned() bool {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	return f.is(flagPinned)
}

// Pins returns the identities of the pinned files.
func (c *Cache) Pins() []hdd.Identity {
	c.mu.Lock()
	defer c.mu.Unlock()
	var pins []hdd.Identity
	for identity, f := range c.byIdentity {
		if f.is(flagPinned) {
			pins = append(pins, identity)
		}
	}
	return pins
}

// SetPinned takes the file's blocks from the policy, or hands them back.
func (f *File) SetPinned(pinned bool) {
	c := f.cache
	c.lockForChange()
	defer c.mu.Unlock()
	if f.is(flagPinned) == pinned {
		return
	}
	f.flags ^= flagPinned
	if pinned {
		c.pinnedBlocks += f.blocks
	} else {
		c.pinnedBlocks -= f.blocks
		// Make room in the policy first, so that the blocks do not push out others.
		c.policyCapacity = min(c.policyCapacity+f.blocks, c.layout.Capacity)
		c.policy.Resize(c.policyCapacity)
	}
	for e := range f.index.between(0, endOfBlocks) {
		k, first := c.locate(e.slot)
		for i := range int(e.count) {
			key, page := policy.Key{File: f.id, Block: e.block + blockNo(i)}, first+i
			if pinned && k.kept.has(page) {
				c.policy.Remove(key, k.place(page))
				c.disown(k, page)
			} else if !pinned && k.live.has(page) && !k.kept.has(page) {
				c.policy.Insert(key)
				c.adopt(key, k, page)
			}
		}
	}
	c.sealRequested()
	f.changed()
	c.fitPolicy()
}
