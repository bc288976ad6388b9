package fs

import (
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hybridfs/hybridfs/internal/volume"
)

// This file brings the kernel up to date after someone else has changed a file in backing.
//
// With its write-back cache on, the kernel takes a new size or mtime only with a new node. But
// locks and pages belong to the node, so a file that is in use must keep the one it has:
//
//   - A lookup first fails with ESTALE. The kernel drops the name, forgets the
//     node unless it is in use, and asks again. Mostly that ends it.
//   - A node that stays has its pages dropped, and is made longer if the file is.
//     Its mtime remains the old one.
//   - Nothing makes it shorter. Then there is a new node after all, and what is
//     written through the old one is set aside.
//
// Notifications wait for the kernel's own requests, so none is sent with the gate held.

const (
	// forgetPatience is how long a FORGET may lag behind the lookup that follows it.
	forgetPatience = 100 * time.Millisecond
	// askAgain is the least time between two failed lookups of a node. The kernel retries only once.
	askAgain = time.Second
)

// renewals holds the nodes that the kernel was asked to forget. The zero value is ready.
type renewals struct {
	mu    sync.Mutex
	asked map[uint64]renewal
	// catching holds the nodes that are being brought up to date.
	catching map[uint64]chan struct{}
}

type renewal struct {
	at time.Time
	// retried is set once a lookup has followed.
	retried bool
}

// ask reports whether this lookup is the one to fail. Otherwise it says until when a FORGET may still come.
func (r *renewals) ask(id uint64) (fail bool, until time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	last, known := r.asked[id]
	if r.asked == nil {
		r.asked = map[uint64]renewal{}
	}
	if !known || last.retried && now.Sub(last.at) > askAgain {
		r.asked[id] = renewal{at: now}
		return true, now
	} else if !last.retried {
		last = renewal{now, true}
		r.asked[id] = last
	}
	return false, last.at.Add(forgetPatience)
}

func (r *renewals) forget(id uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.asked, id)
}

// lock keeps others from bringing the node up to date until unlock is called.
func (r *renewals) lock(id uint64) (unlock func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for busy := r.catching[id]; busy != nil; busy = r.catching[id] {
		r.mu.Unlock()
		<-busy
		r.mu.Lock()
	}
	if r.catching == nil {
		r.catching = map[uint64]chan struct{}{}
	}
	done := make(chan struct{})
	r.catching[id] = done
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.catching, id)
		close(done)
	}
}

// lookUpCurrent repeats a lookup until the kernel can use the node that it gives.
func (a *adapter) lookUpCurrent(out *fuse.EntryOut, lookUp func() (volume.Drift, fuse.Status)) fuse.Status {
	for first := true; ; first = false {
		drift, st := lookUp()
		id := out.NodeId
		if !st.Ok() || drift == (volume.Drift{}) {
			return st
		}
		renew := first && drift.Misdated && drift.Size >= drift.KnownSize
		if !renew && a.catchUp(id) {
			return fuse.OK
		}
		*out = fuse.EntryOut{}
		if a.Forget(id, 1); !renew || a.vol.Node(volume.NodeID(id)) == nil {
			continue
		}
		fail, until := a.renewals.ask(id)
		if fail {
			a.dropOtherNames(id)
			return stale
		}
		for a.vol.Node(volume.NodeID(id)) != nil && time.Now().Before(until) {
			time.Sleep(time.Millisecond)
		}
	}
}

// checkCopy follows a read on a mount where the kernel never asks again. If a miss has found that someone
// else changed the file, the bytes do not go with the kernel's size and pages, and the read fails until it has caught up.
func (a *adapter) checkCopy(n *volume.Node) error {
	drift := a.vol.Drift(n)
	if !drift.Pages {
		return nil
	}
	go a.catchUp(uint64(n.ID()))
	if drift.Misdated {
		return syscall.ESTALE
	}
	return nil
}

// dropOtherNames keeps hard links from holding a node in the kernel.
func (a *adapter) dropOtherNames(id uint64) {
	if n := a.vol.Node(volume.NodeID(id)); n != nil {
		if names := a.vol.Names(n); len(names) > 1 {
			a.dropNames(names)
		}
	}
}

// dropNames has the kernel look names up afresh. It does not wait: the caller of the request at hand may have their directory locked.
func (a *adapter) dropNames(names []volume.Name) {
	if len(names) == 0 {
		return
	}
	go func() {
		for _, name := range names {
			a.server.EntryNotify(uint64(name.Dir), name.Name)
		}
	}()
}

// catchUp gives a node the file's pages and size, and reports whether it is still the file's node.
func (a *adapter) catchUp(id uint64) (current bool) {
	defer a.renewals.lock(id)()
	var drift volume.Drift
	last := make([]byte, 1)
	st := a.on(id, func(n *volume.Node) (err error) {
		if drift = a.vol.Drift(n); drift.Size < drift.KnownSize {
			a.vol.Supersede(n)
		} else if drift.Size > drift.KnownSize {
			_, err = a.vol.Read(n, last, drift.Size-1)
		}
		return err
	})
	if st.Ok() && drift.Pages {
		// Pages that are dirty come to us now, and are set aside if the change has moved the size or the mtime.
		a.pull(id, 0, toTheEnd)
	}
	if st.Ok() && drift.Size > drift.KnownSize {
		st = a.server.InodeNotifyStoreCache(id, drift.Size-1, last)
		a.pull(id, 0, toTheEnd)
	}
	a.on(id, func(n *volume.Node) error {
		if !st.Ok() {
			a.vol.Supersede(n)
		}
		current = a.vol.CaughtUp(n, drift)
		return nil
	})
	return current || a.vol.Node(volume.NodeID(id)) == nil
}
