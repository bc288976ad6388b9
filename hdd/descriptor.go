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
	// changes is signalled whenever a handle has been closed, or a bar lifted.
	changes sync.Cond
	idling  chan struct{}
}

// NewDescriptors keeps up to limit idle handles open.
func NewDescriptors(limit int) *Descriptors {
	ds := &Descriptors{limit: limit, held: map[*Descriptor]struct{}{}, idling: make(chan struct{}, 1)}
	ds.changes.L = &ds.mu
	return ds
}

// Descriptor is one file's place in Descriptors, whose lock guards it. The zero value is ready.
type Descriptor struct {
	// Owner is what Unused gives for it. It is set before the first use.
	Owner Owner

	handle Handle
	access Access
	// replaced handles are closed once nobody can be using them.
	replaced []spentHandle
	users    int
	held     bool
	closed   bool
	barred   bool
	// aged is set if Unused has found it idle, and it has been since.
	aged bool
	idle *list.Element
	// open counts the handles that are open, or being opened or closed.
	open int
	// closing counts the handles that could write and are being closed. closeErr is the first failure that no sync has reported.
	closing  int
	closeErr error
}

// Owner is the file that a Descriptor belongs to.
type Owner interface{ Name() string }

// spentHandle is no longer handed out. wrote is set if it may have been written through.
type spentHandle struct {
	Handle
	of    *Descriptor
	wrote bool
}

// Acquire returns d's handle, and calls open if it has none with enough access. Release must follow.
func (ds *Descriptors) Acquire(d *Descriptor, access Access, open func(Access) (Handle, error)) (Handle, error) {
	if h := ds.Cached(d, access); h != nil {
		return h, nil
	}
	ds.startOpening(d)
	defer ds.endOpening(d)
	h, err := open(access)
	if err != nil {
		return nil, err
	}
	return ds.Adopt(d, h, access)
}

// OpenApart calls open for a handle that the caller closes, and counts it as d's until done is called.
func (ds *Descriptors) OpenApart(d *Descriptor, open func() (Handle, error)) (h Handle, done func(), err error) {
	ds.startOpening(d)
	if h, err = open(); err != nil {
		ds.endOpening(d)
	}
	return h, func() { ds.endOpening(d) }, err
}

func (ds *Descriptors) startOpening(d *Descriptor) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	for d.barred {
		ds.changes.Wait()
	}
	d.open++
}

func (ds *Descriptors) endOpening(d *Descriptor) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	d.open--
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
	d.open++
	if d.handle != nil && d.access >= access {
		d.replaced = append(d.replaced, spentHandle{Handle: h, of: d})
		return d.handle, nil
	}
	d.retire()
	d.handle, d.access = h, access
	return h, nil
}

func (ds *Descriptors) use(d *Descriptor) {
	d.users, d.aged = d.users+1, false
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
	spent := spentHandle{d.handle, d, d.access == ForWrite}
	d.handle = nil
	return spent
}

// SyncOthers syncs what was written through d's handles other than synced, which the caller has acquired.
// It also reports, once, a failure to close an earlier one.
func (ds *Descriptors) SyncOthers(d *Descriptor, synced Handle) error {
	var others []Handle
	ds.mu.Lock()
	for d.closing > 0 {
		ds.changes.Wait()
	}
	for _, spent := range d.replaced {
		if spent.wrote && spent.Handle != synced {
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

// Bar closes d's handle, held or not, and reports whether nothing of the file is open any more.
// If so, nothing is opened until Unbar. Otherwise what is open closes when its users are done.
func (ds *Descriptors) Bar(d *Descriptor) (barred bool) {
	ds.change(d, d.retire)
	ds.mu.Lock()
	defer ds.mu.Unlock()
	barred = d.open == 0 && !d.barred
	d.barred = d.barred || barred
	return barred
}

// Unbar follows a Bar that succeeded.
func (ds *Descriptors) Unbar(d *Descriptor) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	d.barred = false
	ds.changes.Broadcast()
}

// IsOpen reports whether any handle of d's is open.
func (ds *Descriptors) IsOpen(d *Descriptor) bool {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	return d.open > 0
}

// Idling receives a value after a handle has become idle.
func (ds *Descriptors) Idling() <-chan struct{} { return ds.idling }

// Unused returns the owners of the handles that nobody has used since the last call, and how many others are idle.
func (ds *Descriptors) Unused() (owners []Owner, younger int) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	for e := ds.idle.Front(); e != nil; e = e.Next() {
		if d := e.Value.(*Descriptor); d.aged {
			owners = append(owners, d.Owner)
		} else {
			d.aged = true
			younger++
		}
	}
	return owners, younger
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
		select {
		case ds.idling <- struct{}{}:
		default:
		}
	case !idle && d.idle != nil:
		ds.idle.Remove(d.idle)
		d.idle = nil
	}
	for ds.idle.Len() > ds.limit {
		oldest := ds.idle.Remove(ds.idle.Front()).(*Descriptor)
		unwanted, oldest.idle = append(unwanted, oldest.spend()), nil
	}
	for _, spent := range unwanted {
		if spent.wrote {
			spent.of.closing++
		}
	}
	ds.mu.Unlock()
	for _, spent := range unwanted {
		ds.finish(spent)
	}
}

func (ds *Descriptors) finish(spent spentHandle) {
	err := spent.Close()
	ds.mu.Lock()
	defer ds.mu.Unlock()
	d := spent.of
	if d.open--; spent.wrote {
		d.closing, d.closeErr = d.closing-1, cmp.Or(d.closeErr, err)
		ds.changes.Broadcast()
	}
}
