package fs

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hybridfs/hybridfs/internal/volume"
)

const permBits = 0o7777

// entry returns the function that turns what the volume found or made into a reply.
func (a *adapter) entry(out *fuse.EntryOut) func(*volume.Node, volume.Attr, error) error {
	return func(n *volume.Node, attr volume.Attr, err error) error {
		if err == nil {
			timeout := a.timeout()
			out.NodeId, out.Generation = uint64(n.ID()), uint64(n.Generation())
			out.SetEntryTimeout(timeout)
			out.SetAttrTimeout(timeout)
			fillAttr(&out.Attr, attr)
		}
		return err
	}
}

func callerOf(h *fuse.InHeader, umask uint32) volume.Caller {
	return volume.Caller{UID: h.Uid, GID: h.Gid, Umask: umask}
}

func (a *adapter) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	switch name {
	case ".":
		return a.resolve(in.NodeId, out)
	case "..":
		return a.on(in.NodeId, func(dir *volume.Node) error { return a.entry(out)(a.vol.Parent(dir)) })
	}
	return a.lookUpCurrent(out, func() (drift volume.Drift, st fuse.Status) {
		st = a.on(in.NodeId, func(dir *volume.Node) error {
			n, attr, err := a.vol.Lookup(dir, name)
			if err == nil {
				drift = a.vol.Drift(n)
			} else if a.opts.Revalidate != 0 && errors.Is(err, syscall.ENOENT) {
				out.SetEntryTimeout(a.timeout()) // with node 0: remember that it is missing
				return nil
			}
			return a.entry(out)(n, attr, err)
		})
		return drift, st
	})
}

// resolve answers for a file handle whose node the kernel does not have.
func (a *adapter) resolve(id uint64, out *fuse.EntryOut) fuse.Status {
	if !a.enter() {
		return stopped
	}
	defer a.leave()
	return status(a.entry(out)(a.vol.Resolve(volume.NodeID(id))))
}

func (a *adapter) Forget(id, count uint64) {
	a.on(id, func(n *volume.Node) error {
		if a.vol.Forget(n, count); a.vol.Node(n.ID()) == nil {
			a.renewals.forget(id)
		}
		return nil
	})
}

func (a *adapter) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	st := a.on(in.NodeId, func(dir *volume.Node) error {
		out.OpenFlags = a.openFlags()
		n, attr, err := a.vol.Create(dir, name, in.Mode&permBits, callerOf(&in.InHeader, in.Umask))
		if err == nil && a.countsOpens() {
			_ = a.vol.Opened(n) // no other change to the directory comes between, so the file is still there
		}
		return a.entry(&out.EntryOut)(n, attr, err)
	})
	if st == fuse.Status(syscall.EEXIST) && in.Flags&syscall.O_EXCL == 0 {
		// The file was made directly in backing since the kernel found the name
		// free. Opening it is for the kernel to permit.
		return stale
	}
	return st
}

func (a *adapter) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return a.on(in.NodeId, func(dir *volume.Node) error {
		caller := callerOf(&in.InHeader, in.Umask)
		if in.Mode&syscall.S_IFMT == syscall.S_IFREG {
			return a.entry(out)(a.vol.Create(dir, name, in.Mode&permBits, caller))
		}
		return a.entry(out)(a.vol.Mknod(dir, name, in.Mode, uint64(in.Rdev), caller))
	})
}

func (a *adapter) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return a.on(in.NodeId, func(dir *volume.Node) error {
		return a.entry(out)(a.vol.Mkdir(dir, name, in.Mode&permBits, callerOf(&in.InHeader, in.Umask)))
	})
}

func (a *adapter) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return a.on(in.NodeId, func(dir *volume.Node) error {
		return a.entry(out)(a.vol.Symlink(dir, name, target, callerOf(in, 0)))
	})
}

func (a *adapter) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return a.onBoth(in.Oldnodeid, in.NodeId, func(n, dir *volume.Node) error {
		return a.entry(out)(a.vol.Link(n, dir, name))
	})
}

func (a *adapter) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return a.on(in.NodeId, func(dir *volume.Node) error { return a.vol.Unlink(dir, name) })
}

func (a *adapter) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return a.on(in.NodeId, func(dir *volume.Node) error { return a.vol.Rmdir(dir, name) })
}

func (a *adapter) Rename(_ <-chan struct{}, in *fuse.RenameIn, name, newName string) fuse.Status {
	return a.onBoth(in.NodeId, in.Newdir, func(dir, newDir *volume.Node) error {
		err := a.vol.Rename(dir, name, newDir, newName, in.Flags)
		if errors.Is(err, volume.ErrUnseen) {
			a.dropNames([]volume.Name{{Dir: newDir.ID(), Name: newName}})
			go a.pull(in.Newdir, 0, toTheEnd)
		}
		return err
	})
}

func (a *adapter) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	var target string
	st := a.on(in.NodeId, func(n *volume.Node) (err error) {
		target, err = a.vol.Readlink(n)
		return err
	})
	return []byte(target), st
}
