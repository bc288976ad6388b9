package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
)

const (
	// Loading takes time in proportion to the size, which from here on is long enough to notice.
	defaultLoadBehindBytes = 32 << 30
	// takeOverRetry is the pause after backing could not be synced for the cache to take over.
	takeOverRetry = time.Second
)

// loader lets a volume start before its cache is loaded. That is safe only if
// backing has everything. Until then all goes straight to backing, and the cache
// learns of changes as it does of those made while it was not mounted: by their ctime.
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

// pass keeps the stand-ins in place. Nobody may hold two.
type pass struct{ swapping *sync.RWMutex }

func (l *loader) enter() pass {
	if !l.early.Load() {
		return pass{}
	}
	l.swapping.RLock()
	return pass{&l.swapping}
}

func (p pass) leave() {
	if p.swapping != nil {
		p.swapping.RUnlock()
	}
}

// await precedes a call that needs the cache itself.
func (l *loader) await() error {
	if l.loaded != nil {
		<-l.loaded
	}
	return l.err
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

// enterToChange admits a change to the inodes' entries or attributes. Where a
// path is the only identity the cache must see the change, so that waits for it.
func (v *Volume) enterToChange(inodes ...*inode) (pass, error) {
	return v.enterUnless(func() bool { return slices.ContainsFunc(inodes, func(in *inode) bool { return in.vague }) })
}

// enterToWrite admits a change to a file's content.
func (v *Volume) enterToWrite(in *inode) (pass, error) {
	return v.enterUnless(func() bool { return in.vague || in.file != nil && !v.outdate(in) })
}

func (v *Volume) enterUnless(needsCache func() bool) (pass, error) {
	if v.opts.ReadOnly {
		return pass{}, syscall.EROFS
	}
	p := v.loader.enter()
	if !v.loader.early.Load() || !needsCache() {
		return p, nil
	}
	p.leave()
	return pass{}, v.loader.await()
}

// outdate moves a file's ctime durably, and reports whether it could. A power
// cut might otherwise keep new bytes under the fingerprint that the cache trusts.
func (v *Volume) outdate(in *inode) bool {
	if in.outdated.Load() {
		return true
	}
	before, err := in.stat()
	if err != nil {
		return false
	}
	after, _, err := in.alter(func(h hdd.Handle) error { return h.SetTimes(&before.Atime, nil) })
	if err != nil || after.Ctime == before.Ctime {
		return false
	}
	if _, err := v.syncInodes([]*inode{in}, nil); err != nil {
		return false
	}
	in.outdated.Store(true)
	return true
}

// openEarly returns nil unless the cache is worth loading behind the mount, and can be.
func openEarly(opts Options, self owner, layout *blockcache.Layout, root hdd.Attr) *Volume {
	glance, err := blockcache.Peek(opts.Store, opts.Cache.Policy)
	// Whatever is wrong here is met again, and reported, by the ordinary way.
	if err != nil || !glance.Settled || opts.Adopt || opts.Cache.Validate() != nil || self.owns(glance.Owner) != nil ||
		glance.Layout.Bytes() < cmp.Or(opts.LoadBehindBytes, defaultLoadBehindBytes) ||
		layout != nil && layout.Geometry != glance.Layout.Geometry {
		return nil
	}
	v := newVolume(opts, nil, root)
	v.cache = blockcache.StandIn(opts.Cache, disk{v})
	v.loader.layout, v.loader.loaded = glance.Layout, make(chan struct{})
	v.loader.early.Store(true)
	v.startCheckpoints()
	go func() {
		defer close(v.loader.loaded)
		if err := v.loadBehind(self); err != nil {
			v.log.Error("the cache cannot be loaded; the mount goes on from backing", "error", err)
			v.loader.err = fmt.Errorf("the cache cannot be loaded: %s: %w", err.Error(), syscall.EIO)
		}
	}()
	return v
}

var errUnsettled = errors.New("backing has not taken all that was written meanwhile")

func (v *Volume) loadBehind(self owner) error {
	cache, err := loadOrFormat(v.opts, self, nil)
	if err != nil {
		return err
	}
	if err := cache.Start(disk{v}); err != nil {
		return err
	}
	for warned := false; ; warned = true {
		// Syncing first leaves little to do while all calls wait.
		if err = v.settleStandIn(); err == nil {
			err = v.opts.Disk.SyncAll()
		}
		if err != nil {
			err = fmt.Errorf("%w: %w", errUnsettled, err)
		} else if err = v.takeOver(cache); !errors.Is(err, errUnsettled) {
			return err
		}
		if !warned {
			v.log.Warn("the cache cannot take over yet; this will be retried", "error", err)
		}
		select {
		case <-v.stop:
			return errors.Join(err, cache.Close(true))
		case <-time.After(takeOverRetry):
		}
	}
}

func (v *Volume) settleStandIn() error {
	return cmp.Or(v.cache.Drain(context.Background(), nil, nil), v.tend())
}

// takeOver puts the cache in the stand-in's place, once nothing is left that only the stand-in knows.
func (v *Volume) takeOver(cache *blockcache.Cache) error {
	v.loader.swapping.Lock()
	defer v.loader.swapping.Unlock()
	if err := v.settleStandIn(); err != nil {
		return fmt.Errorf("%w: %w", errUnsettled, err)
	} else if !v.journal.settled() {
		return errUnsettled
	}
	standIn := v.cache
	v.cache = cache
	if err := v.resume(); err != nil {
		v.cache = standIn
		return err
	}
	v.reopenFiles()
	v.loader.early.Store(false)
	return standIn.Close(true)
}

// reopenFiles gives every inode its file in the cache that has taken over.
func (v *Volume) reopenFiles() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.nodesMu.RLock()
	defer v.nodesMu.RUnlock()
	reopened := map[*inode]bool{}
	for _, n := range v.nodes {
		in := n.inode
		if in.file == nil || reopened[in] {
			continue
		}
		reopened[in] = true
		var known hdd.Attr
		known, in.generations = in.file.Known()
		known.ID, known.Quirks = in.identity, in.quirks
		if _, edited := in.file.Edits(); edited && in.node != nil && v.kernel.Load().KeepsCopies {
			in.node.supersede()
		}
		identity := in.cacheIdentity()
		// A retired inode must not share a file with its successor.
		if !in.vague && v.inodes[in.identity] != in {
			identity = identityOfNoPath()
		}
		if in.file = v.cache.Open(identity, known, in); in.unlinked {
			v.cache.Orphan(in.file)
		}
	}
}
