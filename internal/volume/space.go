package volume

import (
	"context"
	"errors"
	"maps"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hybridfs/hybridfs/hdd"
)

const (
	// spaceMargin is kept free for the file system's own records, and for writes that are on their way into the cache.
	spaceMargin = 8 << 20
	// spaceMaxAge bounds how long others' use of the disk goes unnoticed.
	spaceMaxAge = time.Second
	blockBytes  = 4096
)

// spaceLedger keeps dirty data within what backing can take, so that a full
// disk fails the write and not the write-back.
type spaceLedger struct {
	mu sync.Mutex
	// budgets holds what may still be absorbed on each file system, before the next look at it.
	budgets map[uint64]budget
	// looking is set while a look is under way that nobody has to wait for.
	looking atomic.Bool
}

type budget struct {
	bytes int64
	until time.Time
}

func (l *spaceLedger) expire() {
	l.mu.Lock()
	defer l.mu.Unlock()
	clear(l.budgets)
}

// claimSpace reports whether so many more bytes may be absorbed. If not, the
// change must go straight to backing, and what was absorbed before has gone first.
func (v *Volume) claimSpace(in *inode, bytes int64) bool {
	if bytes == 0 {
		return true
	}
	bytes = min(bytes, math.MaxInt64/2) + 2*blockBytes
	l, now, volume := &v.space, v.opts.Cache.Now(), in.identity.Volume
	l.mu.Lock()
	b := l.budgets[volume]
	if b.bytes < bytes || now.After(b.until) {
		l.mu.Unlock()
		fresh, known := v.lookAtSpace(in, b.bytes >= bytes)
		l.mu.Lock()
		if b = l.budgets[volume]; known {
			b.bytes = fresh
		}
		b.until = now.Add(spaceMaxAge)
	}
	room := b.bytes >= bytes
	b.bytes -= bytes
	if l.budgets == nil {
		l.budgets = map[uint64]budget{}
	}
	l.budgets[volume] = b
	l.mu.Unlock()
	if !room && v.cache.Status().Owed > 0 {
		// A file that fails is retried in the background, and the write meets the same error by itself.
		_ = v.cache.Drain(context.Background(), nil, nil)
	}
	return room
}

// lookAtSpace is headroom. If the old budget would do, it does not wait for a backing that hangs:
// the kernel lets no writer go, not even a killed one, before we have taken its pages.
func (v *Volume) lookAtSpace(in *inode, optional bool) (bytes int64, known bool) {
	if !optional || v.opts.Cache.Manual || v.loader.early.Load() {
		return v.headroom(in), true
	}
	if v.space.looking.Swap(true) {
		return 0, false
	}
	answer := make(chan int64, 1)
	go func() {
		defer v.space.looking.Store(false)
		answer <- v.headroom(in)
	}()
	select {
	case bytes = <-answer:
		return bytes, true
	case <-time.After(spaceMaxAge):
		return 0, false
	}
}

// headroom is half of what the inode's file system has left once all dirty data is there.
func (v *Volume) headroom(in *inode) int64 {
	// Write-back moves bytes from owed to used, so this order errs on the safe side.
	owed := v.cache.Status().Owed
	space, err := in.statfs()
	if err != nil || space.Blocks == 0 {
		return spaceMargin
	}
	available := int64(min(space.Available, math.MaxInt64/2/uint64(max(space.BlockSize, 1)))) * space.BlockSize
	total := int64(min(space.Blocks, math.MaxInt64/2/uint64(max(space.BlockSize, 1)))) * space.BlockSize
	return (available - owed - owed/64 - min(spaceMargin, total/8)) / 2
}

// statfs gives what the inode's file system showed last if backing is missing.
func (in *inode) statfs() (hdd.Space, error) {
	last, known := in.lastSpace()
	space, err := in.askSpace(known && in.volume.mayGuess())
	if errors.Is(err, errMissing) {
		return last, nil
	}
	return space, err
}

func (in *inode) lastSpace() (space hdd.Space, known bool) {
	m := in.volume.tree.Load()
	if m == nil {
		return space, false
	}
	return m.spaceOf(in.identity.Volume)
}

func (m *memory) spaceOf(volume uint64) (space hdd.Space, known bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	space = m.spaces[volume]
	return space, space != hdd.Space{}
}

func (m *memory) forgetNestedSpace() {
	m.mu.Lock()
	defer m.mu.Unlock()
	maps.DeleteFunc(m.spaces, func(volume uint64, _ hdd.Space) bool { return volume != 0 })
}

// askSpace asks backing. See ask for canDoWithout.
func (in *inode) askSpace(canDoWithout bool) (hdd.Space, error) {
	v := in.volume
	if in.identity.Volume == 0 {
		in = v.root
	}
	space, err := ask(in, canDoWithout, func() (space hdd.Space, err error) {
		err = in.use(hdd.ForPath, func(h hdd.Handle) error {
			space, err = h.Statfs()
			return err
		})
		return space, err
	})
	if m := v.tree.Load(); m != nil && err == nil {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.spaces[in.identity.Volume] = space
	}
	return space, err
}

// Statfs counts dirty data as used. A mount that trusts the tree asks backing only while it is changing it.
func (v *Volume) Statfs(n *Node) (space hdd.Space, err error) {
	defer v.loader.enter().leave()
	space, known := n.inode.lastSpace()
	if !known || !v.opts.trusting() || !v.changesSettled() {
		space, err = n.inode.statfs()
	}
	if err != nil || space.BlockSize <= 0 {
		return space, err
	}
	owed := uint64((v.cache.Status().Owed + space.BlockSize - 1) / space.BlockSize)
	space.Free, space.Available = space.Free-min(owed, space.Free), space.Available-min(owed, space.Available)
	return space, nil
}
