package blockcache

import (
	"errors"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/policy"
)

// This file lets a mount work while a large cache is still being loaded.

// Glance is what a cache's superblock says.
type Glance struct {
	Layout Layout
	Owner  []byte
	// Settled means that backing had everything when the last mount ended or crashed.
	Settled bool
}

// Peek reads only the superblock.
func Peek(store flashdev.Store, spec policy.Spec) (Glance, error) {
	l, err := readLabels(store)
	if err != nil {
		return Glance{}, err
	}
	return Glance{layoutOf(l.super.geometry, spec), l.super.owner, l.settled}, nil
}

var errStandIn = errors.New("the cache is not loaded")

// Known returns the size and times that the file was last seen to have in backing, and its generation.
func (f *File) Known() (hdd.Attr, uint64) {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	return hdd.Attr{Size: f.base.size, Mtime: f.base.mtime, Ctime: f.base.ctime}, f.work.generation
}

// standInBlocks only sets the room for notes, and the length from which a write is a stream.
const standInBlocks = 32768

// StandIn returns a running cache that holds nothing. Like one whose SSD has
// failed, it passes all reads and writes through to backing.
func StandIn(cfg Config, disk Disk) *Cache {
	c := newCache(nil, LayoutForBlocks(standInBlocks, cfg.Policy, 0, 0), Config{
		Policy: cfg.Policy, WritePolicy: cfg.WritePolicy, RoundFiles: cfg.RoundFiles, Now: cfg.Now, Logger: cfg.Logger, Manual: cfg.Manual,
	})
	c.disk, c.failure, c.left, c.invalidated = disk, errStandIn, true, true
	c.Resume()
	return c
}
