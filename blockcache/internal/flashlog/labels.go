package flashlog

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/flashdev"
)

// ErrUnformatted is returned for a store that holds no cache yet.
var ErrUnformatted = errors.New("there is no cache here yet")

// Labels is what the start of a store says: the superblock and the hints. Its methods take a lock of their own.
type Labels struct {
	// id stamps all that this mount writes.
	id format.CacheID
	// damaged is set if one copy of the superblock was not valid.
	damaged bool
	// synced is a commit that is known to have been durable.
	synced format.CommitNo
	// settled is set if backing had everything.
	settled bool

	// writing is held during I/O, and mu is not. A change to super needs both.
	writing, mu sync.Mutex
	super       format.Superblock
	// stale is the copy that does not count, and so the one to overwrite first.
	stale int
}

// ReadLabels reads the start of a store.
func ReadLabels(store flashdev.Store) (*Labels, error) {
	size, err := store.Size()
	if err != nil {
		return nil, err
	}
	if size == 0 {
		return nil, ErrUnformatted
	}
	if size < flashdev.Labels*block.Size {
		return nil, fmt.Errorf("%w: its file is only %d bytes long", format.ErrCorrupt, size)
	}
	pages := flashdev.Buffer(flashdev.Labels)
	readErr := readLabelPages(store, pages)
	first, firstErr := decodeSuperblock(block.Page(pages, 0))
	second, secondErr := decodeSuperblock(block.Page(pages, 1))
	l := &Labels{super: first, stale: 1, damaged: firstErr != nil || secondErr != nil}
	switch {
	case firstErr != nil && secondErr != nil:
		if readErr != nil {
			return nil, fmt.Errorf("read the cache's superblock: %w", readErr)
		}
		if block.IsZero(pages) {
			return nil, ErrUnformatted
		}
		if errors.Is(secondErr, format.ErrVersion) {
			return nil, secondErr
		}
		return nil, firstErr
	case firstErr != nil || secondErr == nil && second.Serial > first.Serial:
		l.super, l.stale = second, 0
	}
	// A copy of another version is a newer program's unfinished work, unless it differs in nothing else.
	if err := errors.Join(firstErr, secondErr); errors.Is(err, format.ErrVersion) &&
		!format.DifferInVersionOnly(block.Page(pages, 0), block.Page(pages, 1)) {
		return nil, err
	}
	s := &l.super
	if size < s.Geometry.Bytes() {
		return nil, fmt.Errorf("%w: its file has %d bytes of %d", format.ErrCorrupt, size, s.Geometry.Bytes())
	}
	l.id, l.synced = s.ID, max(s.Durable, format.CommitNo(format.SyncedHint.Decode(pages, s.ID)))
	l.settled = s.Ending == format.EndedSettled ||
		s.Ending == format.EndedNever && format.SettledHint.Decode(pages, s.ID) == max(s.Mounts, 1)
	return l, nil
}

func decodeSuperblock(page []byte) (format.Superblock, error) {
	s, err := format.DecodeSuperblock(page)
	if err == nil && CheckGeometry(s.Geometry) != nil {
		return s, fmt.Errorf("%w: its superblock is malformed", format.ErrCorrupt)
	}
	return s, err
}

// readLabelPages blanks a label that cannot be read, since any one may be missing, and returns the error.
func readLabelPages(store flashdev.Store, pages []byte) (failure error) {
	if store.ReadAt(pages, 0) == nil {
		return nil
	}
	for label := range flashdev.Labels {
		if err := store.ReadAt(block.Page(pages, label), int64(label)*block.Size); err != nil {
			clear(block.Page(pages, label))
			failure = err
		}
	}
	return failure
}

// Format makes the store an empty cache. The wear of before, if there was one, is carried over.
func Format(store flashdev.Store, geo flashdev.Geometry, owner []byte, before *Log) error {
	l := &Labels{super: format.Superblock{Geometry: geo, Ending: format.EndedSettled}}
	if before != nil {
		before.Lock()
		l.super.Wear = before.Lifetime()
		before.Unlock()
		before.Labels.writing.Lock()
		l.super.Serial, l.stale = before.Labels.super.Serial, before.Labels.stale
		before.Labels.writing.Unlock()
	}
	size, err := store.Size()
	if err != nil {
		return err
	}
	// The store is never shorter than a superblock on it says.
	if size < geo.Bytes() {
		if err := store.Resize(geo.Bytes()); err != nil {
			return fmt.Errorf("make room for the cache: %w", err)
		}
	}
	rand.Read(l.super.ID[:])
	if err := l.SetOwner(&Flash{Device: flashdev.New(store, geo, flashdev.Model{}, nil)}, owner); err != nil {
		return err
	}
	if size > geo.Bytes() {
		return store.Resize(geo.Bytes())
	}
	return nil
}

// Superblock returns the superblock as it was last read or written.
func (l *Labels) Superblock() format.Superblock {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.super
}

// Settled reports whether backing had everything when the last mount ended or crashed.
func (l *Labels) Settled() bool { return l.settled }

// Token names the log as the mount leaves it that comes so many after the one in the superblock.
func (l *Labels) Token(after uint64) string {
	return fmt.Sprintf("%x-%d", l.id, l.Superblock().Mounts+after)
}

// SetOwner changes the superblock's owner, durably.
func (l *Labels) SetOwner(flash *Flash, owner []byte) error {
	return l.update(flash, func(s *format.Superblock) { s.Owner = owner[:min(len(owner), format.MaxOwnerBytes)] })
}

// Invalidate empties the cache on flash, by giving it a new id.
func (l *Labels) Invalidate(flash *Flash) error {
	return l.update(flash, func(s *format.Superblock) {
		rand.Read(s.ID[:])
		s.Ending, s.Durable, s.Voids = format.EndedSettled, 0, nil
	})
}

// beginMount voids the commits after durable that a crash may have left in part.
func (l *Labels) beginMount(flash *Flash, durable, horizon format.CommitNo) (mount uint64, err error) {
	before := l.Superblock()
	mount = before.Mounts + 1
	voids := slices.DeleteFunc(slices.Clone(before.Voids), func(v format.Void) bool { return v.Before <= horizon })
	if before.Ending == format.EndedNever {
		voids = slices.DeleteFunc(voids, func(v format.Void) bool { return v.After == durable })
		voids = append(voids, format.Void{After: durable, Before: format.CommitNo(mount<<format.MountShift) + 1})
	}
	if len(voids) > format.MaxVoids {
		return 0, fmt.Errorf("%w: %d mounts in a row were cut short during recovery", format.ErrCorrupt, format.MaxVoids/2)
	}
	return mount, l.update(flash, func(s *format.Superblock) {
		s.Mounts, s.Ending, s.Durable, s.Voids = mount, format.EndedNever, durable, voids
	})
}

// Crowded reports that the superblock has so many voids that a sweep should make them needless.
func (l *Labels) Crowded() bool { return len(l.Superblock().Voids) >= format.MaxVoids/2 }

func (l *Labels) endMount(flash *Flash, durable format.CommitNo, wear format.Lifetime, settled bool) error {
	return l.update(flash, func(s *format.Superblock) {
		if s.Ending, s.Wear = format.EndedOwing, wear; settled {
			s.Ending = format.EndedSettled
		}
		if uint64(durable) != s.Mounts<<format.MountShift {
			s.Durable = durable
		}
	})
}

// update stores the superblock so that one valid copy exists at every moment.
func (l *Labels) update(flash *Flash, change func(*format.Superblock)) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	l.mu.Lock()
	change(&l.super)
	l.super.Serial++
	l.mu.Unlock()
	page := l.super.Encode()
	for range 2 {
		if err := flash.Device.WriteLabel(l.stale, page); err != nil {
			return fmt.Errorf("write the cache's superblock: %w", err)
		}
		if err := flash.Device.Sync(); err != nil {
			return fmt.Errorf("sync the cache's superblock: %w", err)
		}
		l.stale = 1 - l.stale
	}
	return nil
}
