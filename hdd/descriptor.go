package hdd

import (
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
}

// NewDescriptors keeps up to limit idle handles open.
func NewDescriptors(limit int) *Descriptors {
	return &Descriptors{limit: limit, held: map[*Descriptor]struct{}{}}
}

// Descriptor is one file's place in Descriptors, whose lock guards it. The zero value is ready.
type Descriptor struct {
	handle Handle
	access Access
	// replaced handles are closed once nobody can be using them.
	replaced []Handle
	users    int
	held     bool
	closed   bool
	idle     *list.Element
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
		closeAll([]Handle{h})
		return nil, ErrGone
	}
	defer ds.mu.Unlock()
	ds.use(d)
	if d.handle != nil && d.access >= access {
		d.replaced = append(d.replaced, h)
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
		d.replaced, d.handle = append(d.replaced, d.handle), nil
	}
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
	var unwanted []Handle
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
		unwanted = append(unwanted, oldest.handle)
		oldest.handle, oldest.idle = nil, nil
	}
	ds.mu.Unlock()
	closeAll(unwanted)
}

func closeAll(handles []Handle) {
	for _, h := range handles {
		_ = h.Close() // whatever was written through it is checked by a sync
	}
}
