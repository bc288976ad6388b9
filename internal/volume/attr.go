package volume

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
)

// Change holds the attributes to set. The others are nil.
type Change struct {
	Mode, UID, GID *uint32
	Size           *int64
	Atime, Mtime   *hdd.Time
}

// GetAttr returns the node's attributes.
func (v *Volume) GetAttr(n *Node) (Attr, error) {
	defer v.loader.enter().leave()
	return v.attrOf(n.inode)
}

func (v *Volume) attrOf(in *inode) (Attr, error) {
	attr, err := in.stat()
	v.mu.Lock()
	unlinked := in.unlinked
	if seen := &in.lastSeen; err == nil {
		seen.Mode, seen.UID, seen.GID = attr.Mode, attr.UID, attr.GID
	} else if unlinked && absent(err) {
		attr, err = *seen, nil // it could not be kept open
	}
	v.mu.Unlock()
	if unlinked {
		attr.Nlink = 0 // NFS counts the hidden name
	} else if err == nil && in.file != nil && v.opts.Revalidate >= 0 {
		err = in.file.Revalidate(attr)
	}
	if err != nil {
		return Attr{}, err
	}
	shown, _ := in.show(attr)
	return shown, nil
}

// SetAttr changes owner, mode, size and times, in that order.
func (v *Volume) SetAttr(n *Node, c Change) (Attr, error) {
	in := n.inode
	p, err := v.enterToSet(in, c)
	if err != nil {
		return Attr{}, err
	}
	defer p.leave()
	if c.Mode != nil || c.UID != nil || c.GID != nil {
		if err := v.setOwnership(in, c); err != nil {
			return Attr{}, err
		}
	}
	if c.Size != nil {
		if err := v.truncate(n, *c.Size, c.Mtime != nil); err != nil {
			return Attr{}, err
		}
	}
	if err := v.setTimes(n, c.Atime, c.Mtime); err != nil {
		return Attr{}, err
	}
	return v.attrOf(in)
}

func (v *Volume) enterToSet(in *inode, c Change) (pass, error) {
	if c.Size != nil {
		return v.enterToWrite(in)
	}
	return v.enterToChange(in)
}

func (v *Volume) setTimes(n *Node, atime, mtime *hdd.Time) error {
	in := n.inode
	if in.file != nil && mtime != nil {
		if mtime.Nsec == unix.UTIME_NOW {
			return v.modify(n, toTimes, 0, func(blockcache.WriteFlags) error { return in.file.SetAttr(blockcache.Change{TimesToNow: true}, 0) })
		}
		if err := v.setTimes(n, atime, nil); err != nil {
			return err
		}
		return v.setMtime(n, *mtime)
	}
	if atime == nil && mtime == nil {
		return nil
	}
	after, made, err := in.alter(func(h hdd.Handle) error { return h.SetTimes(atime, mtime) })
	// Nobody counts on an access time to survive a crash, so that alone costs no barrier anything.
	if made && mtime != nil {
		v.changedAttrs(in, after, false)
	}
	return err
}

// alteration is one call that changes an inode's attributes in backing.
type alteration func(h hdd.Handle) error

// alter runs the steps, and returns the attributes that they left, or the zero Attr after an error.
// made says that backing has changed, which an error does not rule out.
func (in *inode) alter(steps ...alteration) (after hdd.Attr, made bool, err error) {
	err = in.touch(func() (hdd.Attr, error) {
		err := in.use(hdd.ForPath, func(h hdd.Handle) error {
			for _, step := range steps {
				if err := step(h); err != nil {
					return err
				}
				made = true
			}
			attr, err := h.Stat()
			if err == nil {
				after = attr
			}
			return err
		})
		return after, err
	})
	return after, made, err
}

// alterLogged is alter for a change that a barrier has to cover.
func (v *Volume) alterLogged(in *inode, modeAndOwnerOnly bool, steps ...alteration) error {
	if err := v.relieve(); err != nil {
		return err
	}
	v.names.RLock()
	defer v.names.RUnlock()
	if !modeAndOwnerOnly {
		if err := v.awaitRemovals(); err != nil {
			return err
		}
	}
	after, made, err := in.alter(steps...)
	if made {
		v.changedAttrs(in, after, modeAndOwnerOnly)
	}
	return err
}

func (v *Volume) setOwnership(in *inode, c Change) error {
	if c.Mode != nil && *c.Mode&setIDBits != 0 {
		if err := v.beforePrivilege(in); err != nil {
			return err
		}
	}
	id := func(p *uint32) int {
		if p == nil {
			return -1
		}
		return int(*p)
	}
	var steps []alteration
	if c.UID != nil || c.GID != nil {
		steps = append(steps, func(h hdd.Handle) error { return h.Chown(id(c.UID), id(c.GID)) })
	}
	if c.Mode != nil {
		steps = append(steps, func(h hdd.Handle) error { return h.Chmod(*c.Mode & 0o7777) })
	}
	return v.alterLogged(in, true, steps...)
}

// beforePrivilege writes a file back now, since a later write to backing would strip the privilege again.
func (v *Volume) beforePrivilege(in *inode) error {
	if in.file == nil || !in.file.Status().HoldsData {
		return nil
	}
	return in.flush()
}

func (v *Volume) truncate(n *Node, size int64, keepMtime bool) error {
	in := n.inode
	if in.quirks.Has(hdd.AppendOnly) {
		return syscall.EPERM
	}
	return v.modify(n, toContent, 0, func(flags blockcache.WriteFlags) error {
		if keepMtime {
			flags |= blockcache.KeepMtime
		}
		generation, _ := in.file.Edits()
		if err := in.file.SetAttr(blockcache.Change{Size: &size}, flags); err != nil {
			return err
		}
		v.mu.Lock()
		defer v.mu.Unlock()
		if n.size = size; size == 0 {
			in.file.CaughtUp(generation)
			n.generation = in.generations + generation
		}
		return nil
	})
}

func (v *Volume) setMtime(n *Node, t hdd.Time) error {
	in := n.inode
	// The kernel sends its time again after every change to a name, also when that is out of date.
	shown, _ := in.file.Overlay(hdd.Attr{})
	_, edited := in.file.Edits()
	v.mu.Lock()
	outdated := v.kernel.Load().KeepsCopies && t == n.mtime && (edited || n.misdated || n.superseded)
	v.mu.Unlock()
	if outdated || in.quirks.Has(hdd.AppendOnly) {
		return nil
	}
	var err error
	if shown.Mtime != t {
		err = v.modify(n, toTimes, 0, func(flags blockcache.WriteFlags) error { return in.file.SetAttr(blockcache.Change{Mtime: &t}, flags) })
	}
	if err == nil {
		v.mu.Lock()
		defer v.mu.Unlock()
		n.mtime, n.misdated = t, false
	}
	return err
}

// Readlink returns a symbolic link's target.
func (v *Volume) Readlink(n *Node) (target string, err error) {
	err = n.inode.use(hdd.ForPath, func(h hdd.Handle) error {
		target, err = h.Readlink()
		return err
	})
	return target, err
}

// GetXattr returns an extended attribute of backing's.
func (v *Volume) GetXattr(n *Node, name string) (value []byte, err error) {
	err = n.inode.use(hdd.ForPath, func(h hdd.Handle) error {
		value, err = h.GetXattr(name)
		return err
	})
	// The kernel asks for the capabilities before a write, also of a removed file that could not be kept open.
	if absent(err) && v.isUnlinked(n.inode) {
		err = syscall.ENODATA
	}
	return value, err
}

// ListXattrs returns the names of backing's extended attributes.
func (v *Volume) ListXattrs(n *Node) (names []string, err error) {
	err = n.inode.use(hdd.ForPath, func(h hdd.Handle) error {
		if names, err = h.ListXattrs(); errors.Is(err, syscall.EOPNOTSUPP) {
			return nil
		}
		return err
	})
	return names, err
}

// SetXattr takes the flags of setxattr.
func (v *Volume) SetXattr(n *Node, name string, value []byte, flags int) error {
	p, err := v.enterToChange(n.inode)
	if err != nil {
		return err
	}
	defer p.leave()
	if name == "security.capability" {
		if err := v.beforePrivilege(n.inode); err != nil {
			return err
		}
	}
	return v.alterLogged(n.inode, false, func(h hdd.Handle) error { return h.SetXattr(name, value, flags) })
}

// RemoveXattr removes an extended attribute.
func (v *Volume) RemoveXattr(n *Node, name string) error {
	p, err := v.enterToChange(n.inode)
	if err != nil {
		return err
	}
	defer p.leave()
	return v.alterLogged(n.inode, false, func(h hdd.Handle) error { return h.RemoveXattr(name) })
}
