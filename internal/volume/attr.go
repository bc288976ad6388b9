package volume

import (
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
	// Ctime is for a caller that keeps a regular file's ctime itself. It is what the file then shows.
	Ctime *hdd.Time
}

// GetAttr returns the node's attributes.
func (v *Volume) GetAttr(n *Node) (Attr, error) {
	defer v.loader.enter().leave()
	return v.attrOf(n.inode)
}

func (v *Volume) attrOf(in *inode) (Attr, error) {
	attr, err := v.backingAttr(in)
	if err != nil {
		return Attr{}, err
	}
	shown, _ := in.show(attr)
	return shown, nil
}

// backingAttr asks backing, unless what it showed last is trusted or it is missing.
func (v *Volume) backingAttr(in *inode) (hdd.Attr, error) {
	v.mu.Lock()
	seen, trusted := in.lastSeen, v.opts.trusting() && in.current()
	if in.unlinked {
		seen.Nlink = 0
	}
	v.mu.Unlock()
	if trusted {
		return seen, nil
	}
	attr, err := v.look(in, v.mayGuess())
	if v.guessing(err) {
		return seen, nil
	}
	return attr, err
}

// look asks backing for the inode's attributes, and tells the engine and the tree. See ask for canDoWithout.
func (v *Volume) look(in *inode, canDoWithout bool) (hdd.Attr, error) {
	began := v.changes.now()
	attr, err := ask(in, canDoWithout, in.stat)
	v.mu.Lock()
	unlinked := in.unlinked
	if err == nil {
		v.saw(in, attr, began)
	} else if unlinked && absent(err) {
		attr, err = in.lastSeen, nil // it could not be kept open
	}
	v.mu.Unlock()
	switch {
	case err != nil:
		return attr, err
	case unlinked:
		attr.Nlink = 0 // NFS counts the hidden name
		return attr, nil
	case attr.Nlink == 0 && in != v.root:
		v.contradicted(in)
	}
	if in.file != nil {
		err = in.file.Revalidate(attr)
	}
	v.remember(in)
	return attr, err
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
	if c.Ctime != nil && in.file != nil && c.Ctime.Nsec <= hdd.MaxNsec {
		in.setCtime(*c.Ctime)
		defer v.remember(in)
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
			return v.modify(n, toTimes, 0, 0, func(blockcache.WriteFlags) error { return in.file.SetAttr(blockcache.Change{TimesToNow: true}, 0) })
		}
		if err := v.setTimes(n, atime, nil); err != nil {
			return err
		}
		return v.setMtime(n, *mtime)
	}
	if atime == nil && mtime == nil {
		return nil
	}
	return (&change{subjects: []*inode{in}}).make(v, func() error {
		after, made, err := in.alter(func(h hdd.Handle) error { return h.SetTimes(atime, mtime) })
		// Nobody counts on an access time to survive a crash, so that alone costs no barrier anything.
		if made && mtime != nil {
			v.changedAttrs(in, after, false)
		}
		return err
	})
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
	return (&change{subjects: []*inode{in}, what: ofAccess}).make(v, func() error {
		after, made, err := in.alter(steps...)
		if made {
			v.changedAttrs(in, after, modeAndOwnerOnly)
		}
		return err
	})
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
	return v.modify(n, toContent, 0, 0, func(flags blockcache.WriteFlags) error {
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
		err = v.modify(n, toTimes, 0, 0, func(flags blockcache.WriteFlags) error { return in.file.SetAttr(blockcache.Change{Mtime: &t}, flags) })
	}
	if err == nil {
		v.mu.Lock()
		defer v.mu.Unlock()
		n.mtime, n.misdated = t, false
	}
	return err
}
