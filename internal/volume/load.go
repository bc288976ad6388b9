package volume

import (
	"cmp"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
)

// Loading takes time in proportion to the size, which from here on is long enough to notice.
const defaultLoadBehindBytes = 32 << 30

// loader lets a volume start before its cache is loaded. That is safe only if
// backing has everything. Until then reads go straight to backing, and all changes wait.
type loader struct {
	// early is set while Volume.cache and every inode's file are stand-ins.
	early atomic.Bool
	// swapping is shared by the calls that use stand-ins.
	swapping sync.RWMutex
	layout   blockcache.Layout
	// loaded is nil if there is nothing to wait for. err is set before it is closed.
	loaded chan struct{}
	err    error
}

// enter precedes a call that only reads. If it returns true, leave must follow.
func (l *loader) enter() bool {
	if !l.early.Load() {
		return false
	}
	l.swapping.RLock()
	return true
}

func (l *loader) leave() { l.swapping.RUnlock() }

// await precedes every other call.
func (l *loader) await() error {
	if l.loaded != nil {
		<-l.loaded
	}
	return l.err
}

// openEarly returns nil unless the cache is worth loading behind the mount, and can be.
func openEarly(opts Options, self owner, layout *blockcache.Layout, root hdd.Attr) *Volume {
	glance, err := blockcache.Peek(opts.Store, opts.Cache.Policy)
	// Whatever is wrong here is met again, and reported, by the ordinary way.
	if err != nil || !glance.Settled || opts.Cache.Validate() != nil || self.owns(glance.Owner) != nil ||
		glance.Layout.Bytes() < cmp.Or(opts.LoadBehindBytes, defaultLoadBehindBytes) ||
		layout != nil && layout.Geometry != glance.Layout.Geometry {
		return nil
	}
	v := newVolume(opts, blockcache.StandIn(opts.Cache), root)
	v.loader.layout, v.loader.loaded = glance.Layout, make(chan struct{})
	v.loader.early.Store(true)
	go func() {
		defer close(v.loader.loaded)
		if err := v.loadBehind(self); err != nil {
			v.log.Error("the cache cannot be loaded; the mount serves reads from backing and refuses changes", "error", err)
			v.loader.err = fmt.Errorf("the cache cannot be loaded: %s: %w", err.Error(), syscall.EIO)
		}
	}()
	return v
}

func (v *Volume) loadBehind(self owner) error {
	cache, err := loadOrFormat(v.opts, self, nil)
	if err != nil {
		return err
	}
	if err := cache.Start(disk{v}); err != nil {
		return err
	}
	// Recovery syncs backing too, while reads wait. This leaves it little to do.
	if err := v.opts.Disk.SyncAll(); err != nil {
		return err
	}
	v.loader.swapping.Lock()
	defer v.loader.swapping.Unlock()
	v.cache = cache
	if err := v.resume(); err != nil {
		return err
	}
	v.mu.Lock()
	inodes := map[*inode]bool{}
	v.nodesMu.RLock()
	for _, n := range v.nodes {
		inodes[n.inode] = true
	}
	v.nodesMu.RUnlock()
	for in := range inodes {
		if in.file == nil {
			continue
		}
		var known hdd.Attr
		known, in.generations = in.file.Known()
		known.ID = in.identity
		identity := in.cacheIdentity()
		// A retired inode must not share a file with its successor.
		if !in.vague && v.inodes[in.identity] != in {
			identity = identityOfNoPath()
		}
		in.file = cache.Open(identity, known, in)
	}
	v.mu.Unlock()
	v.loader.early.Store(false)
	return nil
}

// failure returns why loading failed, without waiting for it.
func (l *loader) failure() error {
	select {
	case <-l.loaded:
		return l.err
	default:
		return nil
	}
}
