package fs

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/volume"
)

const blockSize = 4096

func fillAttr(out *fuse.Attr, attr volume.Attr) {
	*out = fuse.Attr{
		Ino:       attr.Ino,
		Size:      uint64(attr.Size),
		Blocks:    uint64(attr.Sectors),
		Atime:     uint64(attr.Atime.Sec),
		Atimensec: attr.Atime.Nsec,
		Mtime:     uint64(attr.Mtime.Sec),
		Mtimensec: attr.Mtime.Nsec,
		Ctime:     uint64(attr.Ctime.Sec),
		Ctimensec: attr.Ctime.Nsec,
		Mode:      attr.Mode,
		Nlink:     attr.Nlink,
		Owner:     fuse.Owner{Uid: attr.UID, Gid: attr.GID},
		Rdev:      uint32(attr.Rdev), // the kernel's device numbers have 32 bits
		Blksize:   blockSize,
	}
}

func (a *adapter) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	var drift volume.Drift
	var names []volume.Name
	st := a.on(in.NodeId, func(n *volume.Node) error {
		attr, err := a.vol.GetAttr(n)
		out.SetTimeout(a.timeout())
		fillAttr(&out.Attr, attr)
		if drift = a.vol.Drift(n); drift.Pages {
			names = a.vol.Names(n)
		}
		return err
	})
	if st.Ok() && drift.Pages && !a.catchUp(in.NodeId) {
		a.dropNames(names)
	}
	return st
}

// subject is the part of SetAttrIn.Valid that says what to change.
func subject(in *fuse.SetAttrIn) uint32 { return in.Valid &^ (fuse.FATTR_FH | fuse.FATTR_LOCKOWNER) }

func (a *adapter) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	return a.on(in.NodeId, func(n *volume.Node) error {
		change := changeOf(in)
		if err := a.addSetIDLoss(n, in, &change); err != nil {
			return err
		}
		if change.Size != nil && change.Mtime == nil && a.kernelOwnsTimes() {
			// truncate(2) to the size that the file has.
			before, err := a.vol.GetAttr(n)
			if err != nil {
				return err
			}
			change.Mtime = &before.Mtime
		}
		attr, err := a.vol.SetAttr(n, change)
		if errors.Is(err, syscall.EPERM) && !errors.Is(err, volume.ErrImmutable) && change.Mtime != nil {
			attr, err = a.setAttrOfAnothers(n, in, change)
		}
		// Pages cannot be dropped during this request, so have the kernel ask again.
		if !a.vol.Drift(n).Pages {
			out.SetTimeout(a.timeout())
		}
		fillAttr(&out.Attr, attr)
		return err
	})
}

// setAttrOfAnothers is for a daemon that may write a file but does not own it,
// and so cannot name a time. The kernel lets only the present through for such
// a file, and writing or truncating sets that on backing anyway.
func (a *adapter) setAttrOfAnothers(n *volume.Node, in *fuse.SetAttrIn, change volume.Change) (volume.Attr, error) {
	change.Mtime = nil
	if in.Valid&fuse.FATTR_ATIME_NOW != 0 {
		now := &hdd.Time{Nsec: unix.UTIME_NOW}
		change.Atime, change.Mtime = now, now
	}
	return a.vol.SetAttr(n, change)
}

// changeOf ignores the "now" flags: the kernel has filled in its own clock.
func changeOf(in *fuse.SetAttrIn) volume.Change {
	var c volume.Change
	if in.Valid&fuse.FATTR_MODE != 0 {
		c.Mode = new(in.Mode & permBits)
	}
	if in.Valid&fuse.FATTR_UID != 0 {
		c.UID = new(in.Uid)
	}
	if in.Valid&fuse.FATTR_GID != 0 {
		c.GID = new(in.Gid)
	}
	if in.Valid&fuse.FATTR_SIZE != 0 {
		c.Size = new(int64(in.Size))
	}
	if in.Valid&fuse.FATTR_ATIME != 0 {
		c.Atime = &hdd.Time{Sec: int64(in.Atime), Nsec: in.Atimensec}
	}
	if in.Valid&fuse.FATTR_MTIME != 0 {
		c.Mtime = &hdd.Time{Sec: int64(in.Mtime), Nsec: in.Mtimensec}
	}
	if in.Valid&fuse.FATTR_CTIME != 0 {
		c.Ctime = &hdd.Time{Sec: int64(in.Ctime), Nsec: in.Ctimensec}
	}
	return c
}

func (a *adapter) StatFs(_ <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	return a.on(in.NodeId, func(n *volume.Node) error {
		space, err := a.vol.Statfs(n)
		*out = fuse.StatfsOut{
			Blocks:  space.Blocks,
			Bfree:   space.Free,
			Bavail:  space.Available,
			Files:   space.Files,
			Ffree:   space.FreeFiles,
			Bsize:   uint32(space.BlockSize),
			Frsize:  uint32(space.BlockSize),
			NameLen: space.NameMax,
		}
		return err
	})
}
