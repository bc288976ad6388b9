package fs

import (
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hybridfs/hybridfs/internal/control/stats"
	"github.com/hybridfs/hybridfs/internal/volume/presence"
)

// This file keeps two things going while backing is missing. Before the kernel
// reads the root's statistics it asks for the root's attributes and ACL, and before
// it reads an open file, for the file's attributes. Those get the last answers
// again, which the kernel is told not to keep.

const (
	accessACL = "system.posix_acl_access"
	// recalledFiles bounds the memory. A file that is being read is asked about again and again, and so stays.
	recalledFiles = 4096
	maxACLBytes   = 4096 // the most that the kernel asks for
)

// recall holds the last answers. The zero value is ready.
type recall struct {
	// slots has the root first, and the files by their node's number.
	slots [1 + recalledFiles]struct {
		sync.Mutex
		node uint64
		attr fuse.Attr
	}
	rootACL atomic.Pointer[answer]
}

func slotOf(node uint64) uint64 {
	if node == fuse.FUSE_ROOT_ID {
		return 0
	}
	return 1 + node%recalledFiles
}

func (r *recall) keep(node uint64, attr *fuse.Attr) {
	if node != fuse.FUSE_ROOT_ID && !attr.IsRegular() {
		return
	}
	s := &r.slots[slotOf(node)]
	s.Lock()
	defer s.Unlock()
	s.node, s.attr = node, *attr
}

func (r *recall) attr(node uint64) (out fuse.AttrOut, ok bool) {
	s := &r.slots[slotOf(node)]
	s.Lock()
	defer s.Unlock()
	return fuse.AttrOut{Attr: s.attr}, s.node == node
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
		u.recall.keep(root.NodeId, &out.Attr)
	}
	u.recall.rootACL.Store(nil)
	acl := make([]byte, maxACLBytes)
	size, st := u.adapter.GetXAttr(nil, &root, accessACL, acl)
	u.recall.keepRootACL(acl, size, st)
}

// recalledAttr returns the attributes that may stand in for a node's.
// The root's need no verdict on backing, since the verdict is among the statistics.
func (u *usher) recalledAttr(node uint64) (fuse.AttrOut, bool) {
	out, ok := u.recall.attr(node)
	return out, ok && (node == fuse.FUSE_ROOT_ID || u.backing().Missing())
}

func (u *usher) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	node, r := in.NodeId, requestOf(&in.InHeader, 0)
	// With its write-back cache the kernel knows the size, and takes no old one from us.
	forReading := in.Flags()&fuse.FUSE_GETATTR_FH != 0 && u.has(fuse.CAP_WRITEBACK_CACHE)
	recallable := node == fuse.FUSE_ROOT_ID || forReading
	if recallable {
		if last, ok := u.recalledAttr(node); ok && u.backing().Missing() {
			*out = last
			return fuse.OK
		}
		r.fallback = func() (answer, bool) {
			last, ok := u.recalledAttr(node)
			return answer{body: encode(last)}, ok
		}
	}
	return u.lobby.serve(r, func() fuse.Status {
		st := u.adapter.GetAttr(cancel, in, out)
		if st.Ok() {
			u.recall.keep(node, &out.Attr)
		} else if last, ok := u.recalledAttr(node); ok && recallable && absent(st) {
			*out, st = last, fuse.OK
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
