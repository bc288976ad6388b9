package blockcache

import (
	"errors"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/policy"
)

// This file lets a mount serve reads while a large cache is still being loaded.

// Glance is what a cache's superblock says.
type Glance struct {
	Layout Layout
	Owner  []byte
	// Settled means that the last mount ended with everything on backing.
	Settled bool
}

// Peek reads only the superblock.
func Peek(store flashdev.Store, spec policy.Spec) (Glance, error) {
	l, err := readLabels(store)
	if err != nil {
		return Glance{}, err
	}
	return Glance{layoutOf(l.super.geometry, spec), l.super.owner, l.super.ending == endedSettled}, nil
}

var errStandIn = errors.New("the cache is not loaded")

// Known returns the size and times that the file was last seen to have in backing, and its generation.
func (f *File) Known() (hdd.Attr, uint64) {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	return hdd.Attr{Size: f.base.size, Mtime: f.base.mtime, Ctime: f.base.ctime}, f.work.generation
}

// StandIn returns a cache that holds nothing and passes reads through to backing. It takes no writes.
func StandIn(cfg Config) *Cache {
	layout := LayoutForBlocks(1, cfg.Policy, minPages, 0)
	c := newCache(nil, layout, Config{Policy: cfg.Policy, Now: cfg.Now, Logger: cfg.Logger})
	c.failure = errStandIn
	return c
}
