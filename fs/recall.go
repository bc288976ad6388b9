package fs

import (
	"sync/atomic"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hybridfs/hybridfs/internal/control/stats"
	"github.com/hybridfs/hybridfs/internal/volume/presence"
)

// This file keeps the statistics readable while backing is missing, whatever the volume may serve.
// Before the kernel reads them it asks for the root's attributes and ACL. Those get the last
// answers again, which the kernel is told not to keep.

const (
	accessACL   = "system.posix_acl_access"
	maxACLBytes = 4096 // the most that the kernel asks for
)

// recall holds the last answers. The zero value is ready.
type recall struct {
	rootAttr atomic.Pointer[fuse.Attr]
	rootACL  atomic.Pointer[answer]
}

// keepRootACL takes the outcome of a GETXATTR that had room for the value.
func (r *recall) keepRootACL(dest []byte, size uint32, st fuse.Status) {
	if st.Ok() {
		r.rootACL.Store(&answer{body: append([]byte(nil), dest[:size]...)})
	} else if st == fuse.ENODATA {
		r.rootACL.Store(&answer{status: st})
	}
}

// learnRoot precedes the first request, and follows each change to the root's permissions.
func (u *usher) learnRoot() {
	root := fuse.InHeader{NodeId: fuse.FUSE_ROOT_ID}
	var out fuse.AttrOut
	if u.adapter.GetAttr(nil, &fuse.GetAttrIn{InHeader: root}, &out).Ok() {
		u.recall.rootAttr.Store(&out.Attr)
	}
	u.recall.rootACL.Store(nil)
	acl := make([]byte, maxACLBytes)
	size, st := u.adapter.GetXAttr(nil, &root, accessACL, acl)
	u.recall.keepRootACL(acl, size, st)
}

func (u *usher) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	r, last := requestOf(&in.InHeader, 0), u.recall.rootAttr.Load()
	if in.NodeId != fuse.FUSE_ROOT_ID {
		return u.lobby.serve(r, func() fuse.Status { return u.adapter.GetAttr(cancel, in, out) }, nil)
	}
	if last != nil {
		if u.backing().Missing() {
			*out = fuse.AttrOut{Attr: *last}
			return fuse.OK
		}
		// This needs no verdict on backing, since the verdict is among the statistics.
		r.fallback = func() (answer, bool) { return answer{body: encode(fuse.AttrOut{Attr: *last})}, true }
	}
	return u.lobby.serve(r, func() fuse.Status {
		st := u.adapter.GetAttr(cancel, in, out)
		if st.Ok() {
			u.recall.rootAttr.Store(new(out.Attr))
		} else if last != nil && absent(st) {
			*out, st = fuse.AttrOut{Attr: *last}, fuse.OK
		}
		return st
	}, nil)
}

// absent reports whether a request may have failed because backing is away, before that is confirmed.
func absent(st fuse.Status) bool { return presence.SuggestsAbsence(syscall.Errno(st)) }

func (u *usher) getRootACL(in *fuse.InHeader, dest []byte) (size uint32, st fuse.Status) {
	last, r := u.recall.rootACL.Load(), requestOf(in, 0)
	known := last != nil && len(last.body) <= len(dest)
	if known {
		if u.backing().Missing() {
			return reply(dest, last.body, last.status)
		}
		r.fallback = func() (answer, bool) { return *last, true }
	}
	st = u.lobby.serve(r, func() (st fuse.Status) {
		size, st = u.adapter.GetXAttr(nil, in, accessACL, dest)
		u.recall.keepRootACL(dest, size, st)
		if known && absent(st) {
			size, st = reply(dest, last.body, last.status)
		}
		return st
	}, nil)
	return size, st
}

func (u *usher) backing() stats.BackingState {
	if u.opts.BackingState == nil {
		return stats.BackingOK
	}
	return u.opts.BackingState()
}
