package hdd

import (
	"cmp"
	"container/list"
	"fmt"
	"maps"
	"slices"
	"sync"
	"syscall"
)

// ErrGone means that no name that we know still leads to the file.
var ErrGone = fmt.Errorf("the file is gone from backing: %w", syscall.ESTALE)

// Descriptors bounds the handles that stay open. Those in use, and those held
// because they cannot be opened again, come on top of the limit.
type Descriptors struct {
	limit int

	mu   sync.Mutex
	idle list.List // of *Descriptor, least recently used first
	held map[*Descriptor]struct{}
	// closed is set by CloseAll.
	closed bool
	// closes is signalled whenever a handle that could write has been closed.
	closes sync.Cond
}

// NewDescriptors keeps up to limit idle handles open.
func NewDescriptors(limit int) *Descriptors {
	ds := &Descriptors{limit: limit, held: map[*Descriptor]struct{}{}}
	ds.closes.L = &ds.mu
	return ds
}

// Descriptor is one file's place in Descriptors, whose lock guards it. The zero value is ready.
type Descriptor struct {
	handle Handle
	access Access
	// replaced handles are closed once nobody can be using them.
	replaced []spentHandle
	users    int
	held     bool
	closed   bool
	idle     *list.Element
	// closing counts the handles that could write and are being closed. closeErr is the first failure that no sync has reported.
	closing  int
	closeErr error
}

// spentHandle is no longer handed out. writer is its descriptor, if it may have been written through.
type spentHandle struct {
	Handle
	writer *Descriptor
}

// Acquire returns d's handle, and calls open if it has none with enough access. Release must follow.
func (ds *Descriptors) Acquire(d *Descriptor, access Access, open func(Access) (Handle, error)) (Handle, error) {
	if h := ds.Cached(d, access); h != nil {
		return h, nil
	}
	h, err := open(access)
	if err != nil {
		return nil, err
	}
	return ds.Adopt(d, h, access)
}

// Cached is Acquire without the opening: it may return nil.
func (ds *Descriptors) Cached(d *Descriptor, access Access) Handle {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	if d.handle == nil || d.access < access {
		return nil
	}
	ds.use(d)
	return d.handle
}

// Adopt is Acquire for a handle that is already open. It owns h from then on.
func (ds *Descriptors) Adopt(d *Descriptor, h Handle, access Access) (Handle, error) {
	ds.mu.Lock()
	if d.closed || ds.closed {
		ds.mu.Unlock()
		_ = h.Close() // nothing was written
		return nil, ErrGone
	}
	defer ds.mu.Unlock()
	ds.use(d)
	if d.handle != nil && d.access >= access {
		d.replaced = append(d.replaced, spentHandle{Handle: h})
		return d.handle, nil
	}
	d.retire()
	d.handle, d.access = h, access
	return h, nil
}

func (ds *Descriptors) use(d *Descriptor) {
	d.users++
	if d.idle != nil {
		ds.idle.Remove(d.idle)
		d.idle = nil
	}
}

func (d *Descriptor) retire() {
	if d.handle != nil {
		d.replaced = append(d.replaced, d.spend())
	}
}

func (d *Descriptor) spend() spentHandle {
	spent := spentHandle{Handle: d.handle}
	if d.handle = nil; d.access == ForWrite {
		spent.writer = d
	}
	return spent
}

// SyncOthers syncs what was written through d's handles other than synced, which the caller has acquired.
// It also reports, once, a failure to close an earlier one.
func (ds *Descriptors) SyncOthers(d *Descriptor, synced Handle) error {
	var others []Handle
	ds.mu.Lock()
	for d.closing > 0 {
		ds.closes.Wait()
	}
	for _, spent := range d.replaced {
		if spent.writer != nil && spent.Handle != synced {
			others = append(others, spent.Handle)
		}
	}
	if d.handle != nil && d.handle != synced && d.access == ForWrite {
		others = append(others, d.handle)
	}
	err := d.closeErr
	d.closeErr = nil
	ds.mu.Unlock()
	for _, h := range others {
		err = cmp.Or(err, h.SyncData())
	}
	return err
}

// Release ends a use.
func (ds *Descriptors) Release(d *Descriptor) { ds.change(d, func() { d.users-- }) }

// Hold keeps d's handle open, or lets it go again.
func (ds *Descriptors) Hold(d *Descriptor, held bool) { ds.change(d, func() { d.held = held }) }

// Refresh has the next Acquire open the file anew, unless the handle is held.
func (ds *Descriptors) Refresh(d *Descriptor) {
	ds.change(d, func() {
		if !d.held {
			d.retire()
		}
	})
}

// Close ends d for good, as soon as it is not in use.
func (ds *Descriptors) Close(d *Descriptor) { ds.change(d, func() { d.closed = true }) }

// CloseAll is Close for every descriptor, future ones included.
func (ds *Descriptors) CloseAll() {
	ds.mu.Lock()
	ds.closed = true
	open := slices.Collect(maps.Keys(ds.held))
	for e := ds.idle.Front(); e != nil; e = e.Next() {
		open = append(open, e.Value.(*Descriptor))
	}
	ds.mu.Unlock()
	for _, d := range open {
		ds.Close(d)
	}
}

// change applies update, and then closes what is no longer wanted. Closing can
// take a disk's time, so it happens outside the lock.
func (ds *Descriptors) change(d *Descriptor, update func()) {
	var unwanted []spentHandle
	ds.mu.Lock()
	update()
	if d.closed || ds.closed {
		d.retire()
	}
	if d.held && d.handle != nil {
		ds.held[d] = struct{}{}
	} else {
		delete(ds.held, d)
	}
	if d.users == 0 {
		unwanted, d.replaced = d.replaced, nil
	}
	switch idle := d.users == 0 && d.handle != nil && !d.held; {
	case idle && d.idle == nil:
		d.idle = ds.idle.PushBack(d)
	case !idle && d.idle != nil:
		ds.idle.Remove(d.idle)
		d.idle = nil
	}
	for ds.idle.Len() > ds.limit {
		oldest := ds.idle.Remove(ds.idle.Front()).(*Descriptor)
		unwanted, oldest.idle = append(unwanted, oldest.spend()), nil
	}
	for _, spent := range unwanted {
		if spent.writer != nil {
			spent.writer.closing++
		}
	}
	ds.mu.Unlock()
	for _, spent := range unwanted {
		ds.finish(spent)
	}
}

func (ds *Descriptors) finish(spent spentHandle) {
	err := spent.Close()
	if d := spent.writer; d != nil {
		ds.mu.Lock()
		defer ds.mu.Unlock()
		d.closing, d.closeErr = d.closing-1, cmp.Or(d.closeErr, err)
		ds.closes.Broadcast()
	}
}
