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
	// early is set while Volume.cache and every inode's file are the pass-through cache's.
	early atomic.Bool
	// swapping is shared by the calls that use the pass-through cache.
	swapping sync.RWMutex
	layout   blockcache.Layout
	// tokens name the log before loading has started it, and after.
	tokens   []string
	revoking sync.Once
	// loaded is nil if there is nothing to wait for. err is set before it is closed.
	loaded chan struct{}
	err    error
	// byHand is set if the cache is Manual. Loading then has no goroutine: StepLoad and await drive it.
	byHand *loading
}

// pass keeps the pass-through cache in place. Nobody may hold two.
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
	for l.byHand != nil && !l.over() {
		if err := l.byHand.step(); err != nil {
			return fmt.Errorf("the cache cannot take over yet: %s: %w", err.Error(), syscall.EIO)
		}
	}
	if l.loaded != nil {
		<-l.loaded
	}
	return l.err
}

// over reports whether the cache has taken over, or never will.
func (l *loader) over() bool {
	select {
	case <-l.loaded:
		return true
	default:
		return false
	}
}

// failure returns why loading failed, without waiting for it.
func (l *loader) failure() error {
	if !l.over() {
		return nil
	}
	return l.err
}

// enterToChange admits a change to the inodes' entries or attributes. Where a
// path is the only identity the cache must see the change, so that waits for it.
func (v *Volume) enterToChange(inodes ...*inode) (pass, error) {
	return v.enterUnless(func() bool { return slices.ContainsFunc(inodes, func(in *inode) bool { return in.pathKeyed }) })
}

// enterToWrite admits a change to a file's content.
func (v *Volume) enterToWrite(in *inode) (pass, error) {
	return v.enterUnless(func() bool { return in.pathKeyed || in.file != nil && !v.outdate(in) })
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
	// A removed file cannot be opened to be synced, so its removal must not be undone.
	if v.isUnlinked(in) && v.checkpoint() != nil {
		return false
	}
	in.outdated.Store(true)
	return true
}

// revokeUnloadedTree precedes a change that the tree cannot hear of, so that no crash leaves it
// to be served while backing is missing. The change is worth more than that, so a failure is passed over.
func (v *Volume) revokeUnloadedTree() {
	v.loader.revoking.Do(func() {
		for _, token := range v.loader.tokens {
			if (disk{v}).Revoke(treePart.of(token)) == nil {
				v.treeRevoked.Store(true)
			}
		}
	})
}

// openEarly returns nil unless the cache is worth loading behind the mount, and can be.
func openEarly(opts Options, self owner, layout *blockcache.Layout, root hdd.Attr) *Volume {
	glance, err := blockcache.Peek(opts.Store, opts.Cache.Policy)
	// Whatever is wrong here is met again, and reported, by the ordinary way.
	if err != nil || !glance.Settled || opts.Adopt || opts.Exclusive || opts.Cache.Validate() != nil || self.owns(glance.Owner) != nil ||
		glance.Layout.Bytes() < cmp.Or(opts.LoadBehindBytes, defaultLoadBehindBytes) ||
		layout != nil && layout.Geometry != glance.Layout.Geometry {
		return nil
	}
	// After kill -9, all that backing shows may still be unsynced, and no barrier would know of it.
	if opts.Disk.SyncAll() != nil {
		return nil
	}
	v := newVolume(opts, nil, root)
	v.cache = blockcache.PassThrough(opts.Cache, disk{v})
	v.loader.layout, v.loader.loaded = glance.Layout, make(chan struct{})
	v.loader.tokens = []string{glance.Token, glance.NextToken}
	v.loader.early.Store(true)
	v.startCheckpoints()
	if l := (&loading{v: v, self: self}); opts.Cache.Manual {
		v.loader.byHand = l
	} else {
		go l.run()
	}
	return v
}

// StepLoad takes a Manual cache that loads behind the mount one stage further. Otherwise it does nothing.
// An error means that the stage is to be tried again. A failure for good shows in Stats.
func (v *Volume) StepLoad() error {
	if v.loader.byHand == nil {
		return nil
	}
	return v.loader.byHand.step()
}

var (
	errUnsettled  = errors.New("backing has not taken all that was written meanwhile")
	errDistrusted = errors.New("backing failed to sync a file that was written meanwhile; mount again to use the cache")
)

// loadStage is what loading does next. Calls are served between any two stages.
type loadStage uint8

const (
	toRead loadStage = iota
	// toSync leaves little to do for toTakeOver, during which all calls wait.
	toSync
	toTakeOver
)

// loading is the work of bringing the cache into service.
type loading struct {
	v    *Volume
	self owner

	mu    sync.Mutex // held through a stage, and taken before loader.swapping
	next  loadStage
	cache *blockcache.Cache
}

func (l *loading) run() {
	for warned := false; !l.v.loader.over(); {
		err := l.step()
		if err == nil {
			continue
		}
		if !warned {
			l.v.log.Warn("the cache cannot take over yet; this will be retried", "error", err)
		}
		warned = true
		select {
		case <-l.v.stop:
		case <-time.After(takeOverRetry):
		}
	}
}

// step runs one stage. It returns only the errors after which loading goes on.
func (l *loading) step() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.v.loader.over() {
		return nil
	}
	done, err := l.runStage()
	if errors.Is(err, errUnsettled) && !l.v.closed.Load() {
		l.next = toSync
		return err
	} else if errors.Is(err, errUnsettled) || errors.Is(err, errDistrusted) {
		err = errors.Join(err, l.cache.Close(true))
	}
	if err != nil {
		l.v.log.Error("the cache cannot be loaded; the mount goes on from backing", "error", err)
		l.v.loader.err = fmt.Errorf("the cache cannot be loaded: %s: %w", err.Error(), syscall.EIO)
	}
	if done || err != nil {
		close(l.v.loader.loaded)
	}
	return nil
}

func (l *loading) runStage() (done bool, err error) {
	v := l.v
	switch l.next {
	case toRead:
		err = l.read()
	case toSync:
		if err = v.settlePassThrough(); err == nil {
			err = v.opts.Disk.SyncAll()
		}
		if err != nil {
			err = fmt.Errorf("%w: %w", errUnsettled, err)
		}
	case toTakeOver:
		return true, v.takeOver(l.cache)
	}
	l.next++
	return false, err
}

// read loads and starts the cache, which no call can see yet.
func (l *loading) read() (err error) {
	if l.cache, err = loadOrFormat(l.v.opts, l.self, nil); err != nil {
		return err
	}
	// The revocations are the cache's, and the volume still has the pass-through cache.
	future := Volume{opts: l.v.opts, cache: l.cache}
	if err := future.carryRevocations(); err != nil {
		return err
	}
	l.v.revoked = future.revoked
	return l.cache.Start(disk{l.v})
}

func (v *Volume) settlePassThrough() error {
	return cmp.Or(v.cache.Drain(context.Background(), nil, nil), v.tend())
}

// takeOver puts the cache in the pass-through cache's place, once nothing is left that only the pass-through cache knows.
func (v *Volume) takeOver(cache *blockcache.Cache) error {
	v.loader.swapping.Lock()
	defer v.loader.swapping.Unlock()
	if err := v.settlePassThrough(); err != nil {
		return fmt.Errorf("%w: %w", errUnsettled, err)
	} else if v.distrusts() {
		return errDistrusted
	} else if !v.journal.settled() {
		return errUnsettled
	}
	passThrough := v.cache
	if v.cache = cache; v.treeRevoked.Load() {
		v.revoked[treePart] = true
	}
	if err := v.resume(v.readTree()); err != nil {
		v.cache = passThrough
		v.tree.Store(nil)
		// Recovery can be run again, and backing's errors pass. Giving up would for good refuse the changes that need the cache.
		if errors.As(err, new(syscall.Errno)) && !cache.Status().Failed {
			return fmt.Errorf("%w: %w", errUnsettled, err)
		}
		return err
	}
	v.reopenFiles()
	v.loader.early.Store(false)
	return passThrough.Close(true)
}

// distrusts reports a file that stays pending with nothing to write or sync. Backing may show bytes of it
// that its disk lacks. No wait changes that, and only the pass-through cache knows not to cache them.
func (v *Volume) distrusts() bool {
	v.journal.mu.Lock()
	defer v.journal.mu.Unlock()
	for r := range v.journal.records {
		if r.inode == nil {
			continue
		} else if s := r.inode.file.Status(); s.Pending && !s.Unsynced && !s.HoldsData {
			return true
		}
	}
	return false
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
		known := in.file.Status().Known
		generation, edited := in.file.Edits()
		in.generations = generation
		known.ID, known.Quirks = in.identity, in.quirks
		if edited && in.node != nil && v.kernel.Load().KeepsCopies {
			in.node.supersede()
		}
		identity := in.cacheIdentity()
		// A retired inode must not share a file with its successor.
		if !in.pathKeyed && v.inodes[in.identity] != in {
			identity = identityOfNoPath()
		}
		shown, _ := in.file.Overlay(known)
		if in.file = v.cache.Open(identity, known, in); in.unlinked {
			v.cache.Apply(blockcache.Tx{Unlink: in.file})
			// Backing is never told a deleted file's mtime. This only changes memory, and a new file refuses nothing.
			_ = in.file.SetAttr(blockcache.Change{Mtime: &shown.Mtime}, 0)
		}
	}
}
