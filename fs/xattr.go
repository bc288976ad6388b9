package fs

import (
	"errors"
	"strconv"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hybridfs/hybridfs/internal/control"
	"github.com/hybridfs/hybridfs/internal/control/stats"
	"github.com/hybridfs/hybridfs/internal/volume"
)

// growthRoom is added to the size that a caller is told to make room for,
// since figures gain digits between its two calls.
const growthRoom = 256

func (a *adapter) GetXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	var value []byte
	field, ours := strings.CutPrefix(name, stats.Prefix)
	st := a.on(in.NodeId, func(n *volume.Node) (err error) {
		switch {
		case ours:
			value, err = a.ownAttribute(cancel, n, field, in.Uid)
		case name == control.AddressAttr:
			value = []byte(a.opts.Control)
		case name == control.NodeAttr:
			value = strconv.AppendUint(nil, in.NodeId, 10)
		default:
			value, err = a.vol.GetXattr(n, name)
		}
		// The kernel reads these in its permission checks, which would fail outright.
		if errors.Is(err, syscall.ENOTSUP) && (strings.HasPrefix(name, "system.posix_acl_") || name == "security.capability") {
			return syscall.ENODATA
		}
		return err
	})
	if ours && len(dest) == 0 {
		return uint32(len(value) + growthRoom), st
	}
	return reply(dest, value, st)
}

func reply(dest, value []byte, st fuse.Status) (uint32, fuse.Status) {
	if st.Ok() && copy(dest, value) < len(value) {
		st = fuse.ERANGE
	}
	return uint32(len(value)), st
}

func (a *adapter) ListXAttr(_ <-chan struct{}, in *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	var list []byte
	st := a.on(in.NodeId, func(n *volume.Node) error {
		names, err := a.vol.ListXattrs(n)
		for _, name := range names {
			// The kernel does not filter the list, and backing shows a root daemon everything.
			hidden := in.Uid != 0 && strings.HasPrefix(name, "trusted.")
			if !hidden && !strings.HasPrefix(name, stats.Prefix) {
				list = append(append(list, name...), 0)
			}
		}
		return err
	})
	return reply(dest, list, st)
}

func (a *adapter) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	if strings.HasPrefix(name, stats.Prefix) {
		return fuse.EPERM
	}
	return a.on(in.NodeId, func(n *volume.Node) error {
		if err := a.vol.SetXattr(n, name, value, int(in.Flags)); err != nil {
			return err
		}
		if a.has(fuse.CAP_SETXATTR_EXT) && name == "system.posix_acl_access" && in.SetXAttrFlags&fuse.SETXATTR_ACL_KILL_SGID != 0 {
			return a.clearSetGID(n)
		}
		return nil
	})
}

func (a *adapter) RemoveXAttr(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if strings.HasPrefix(name, stats.Prefix) {
		return fuse.EPERM
	}
	return a.on(in.NodeId, func(n *volume.Node) error { return a.vol.RemoveXattr(n, name) })
}
