package volume

import (
	"errors"
	"slices"
	"strings"
	"syscall"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/volume/tree"
)

// This file serves an inode's extras: its link target and its extended attributes.

const (
	accessACL  = "system.posix_acl_access"
	defaultACL = "system.posix_acl_default"
	capability = "security.capability"
	// maxKeptBytes bounds the values that an inode keeps. The others are asked for each time.
	maxKeptBytes = 2048
	// maxAnswers bounds the single answers that it keeps.
	maxAnswers = 8
)

// unlistedPrefixes start the attributes that some file systems compute, and leave out of their lists.
var unlistedPrefixes = []string{"system.", "user.mergerfs.", "user.cifs.", "user.smb3.", "ceph.", "glusterfs.", "trusted.glusterfs."}

func mayBeUnlisted(name string) bool {
	return name != accessACL && name != defaultACL && name != "system.nfs4_acl" &&
		slices.ContainsFunc(unlistedPrefixes, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
}

// xattrIn reports false if the extras do not say.
func xattrIn(x *tree.Extras, name string) (value []byte, known bool, err error) {
	i := slices.IndexFunc(x.Xattrs, func(xattr tree.Xattr) bool { return xattr.Name == name })
	switch {
	case i >= 0 && x.Xattrs[i].State == tree.Described:
		return []byte(x.Xattrs[i].Value), true, nil
	case i >= 0 && x.Xattrs[i].State == tree.Listed, i < 0 && (!x.Complete || mayBeUnlisted(name)):
		return nil, false, nil
	case x.Unsupported:
		return nil, true, syscall.EOPNOTSUPP
	}
	return nil, true, syscall.ENODATA
}

// extrasSince returns the inode's extras if they are of an era or later, and else none.
func (in *inode) extrasSince(era tree.Era) tree.Extras {
	in.volume.mu.Lock()
	defer in.volume.mu.Unlock()
	if in.known.extras.Era < era {
		return tree.Extras{}
	}
	return in.known.extras
}

// keepExtras has the inode take what a call that began at a tick has shown, unless it has changed since.
func (v *Volume) keepExtras(in *inode, began tick, revise func(x *tree.Extras)) {
	v.mu.Lock()
	timely := in.isQuietSince(began)
	if timely {
		revise(&in.known.extras)
	}
	v.mu.Unlock()
	if timely {
		v.remember(in)
	}
}

// learnExtras reads all of an inode's extras from backing, unless it has them from this era.
func (v *Volume) learnExtras(m *memory, in *inode, canDoWithout bool) error {
	if m.trusting && in.extrasSince(m.Trusted).Complete || in.id == 0 {
		return nil
	}
	began := v.changes.now()
	learnt, err := ask(in, canDoWithout, func() (x tree.Extras, err error) {
		err = in.use(hdd.ForPath, func(h hdd.Handle) (err error) {
			x, err = in.readExtras(h)
			return err
		})
		return x, err
	})
	if err == nil {
		learnt.Era = m.stamp()
		v.keepExtras(in, began, func(x *tree.Extras) { *x = learnt })
	}
	return err
}

func (in *inode) readExtras(h hdd.Handle) (x tree.Extras, err error) {
	if in.kind == syscall.S_IFLNK {
		if x.Target, err = h.Readlink(); err != nil {
			return x, err
		}
	}
	names, err := h.ListXattrs()
	if x.Complete, x.Unsupported = true, errors.Is(err, syscall.EOPNOTSUPP); err != nil && !x.Unsupported {
		return x, err
	}
	listed := len(names)
	if in.quirks.Has(hdd.OpenBarsRename) && !slices.Contains(names, accessACL) {
		names = append(names, accessACL, defaultACL) // SMB lists no ACL
	}
	kept := 0
	for i, name := range names {
		xattr := tree.Xattr{State: tree.Listed, Name: name}
		value, err := h.GetXattr(name)
		// A FUSE file system without ACLs lists its server's, and then denies having them.
		if errors.Is(err, syscall.ENODATA) || err != nil && i >= listed {
			continue
		} else if err == nil && kept+len(value) <= maxKeptBytes {
			xattr.State, xattr.Value, kept = tree.Described, string(value), kept+len(value)
		}
		x.Xattrs = append(x.Xattrs, xattr)
	}
	return x, nil
}

// extra answers from the inode's extras where those are trusted, or backing is missing, and otherwise from backing.
// keep, unless it is nil, adds backing's answer to the extras.
func extra[T any](in *inode, recall func(*tree.Extras) (T, bool, error), call func(hdd.Handle) (T, error), keep func(*tree.Extras, T, error)) (T, error) {
	v := in.volume
	defer v.loader.enter().leave()
	m := v.tree.Load()
	fromBacking := func() (value T, err error) {
		err = in.use(hdd.ForPath, func(h hdd.Handle) (err error) {
			value, err = call(h)
			return err
		})
		return value, err
	}
	if m == nil {
		return fromBacking()
	}
	if m.trusting {
		_ = v.learnExtras(m, in, true) // the call below meets the error by itself
		trusted := in.extrasSince(m.Trusted)
		if value, known, err := recall(&trusted); known {
			return value, err
		}
	}
	usable, began := in.extrasSince(m.Usable), v.changes.now()
	guess, known, guessErr := recall(&usable)
	value, err := ask(in, known && v.mayGuess(), fromBacking)
	if v.guessing(err) {
		return guess, guessErr
	}
	if keep != nil && !m.trusting && v.mayGuess() {
		v.keepExtras(in, began, func(x *tree.Extras) {
			if x.Era < m.Usable {
				*x = tree.Extras{}
			}
			x.Era = m.Usable
			keep(x, value, err)
		})
	}
	return value, err
}

// Readlink returns a symbolic link's target.
func (v *Volume) Readlink(n *Node) (string, error) {
	return extra(n.inode, func(x *tree.Extras) (string, bool, error) { return x.Target, x.Target != "", nil }, hdd.Handle.Readlink,
		func(x *tree.Extras, target string, _ error) { x.Target = target })
}

// GetXattr returns an extended attribute of backing's.
func (v *Volume) GetXattr(n *Node, name string) ([]byte, error) {
	recall := func(x *tree.Extras) ([]byte, bool, error) {
		value, known, err := xattrIn(x, name)
		if !known && name == capability && v.isMissing() {
			// The kernel asks before a write, in order to remove them. Write-back does that too.
			return nil, true, syscall.ENODATA
		}
		return value, known, err
	}
	value, err := extra(n.inode, recall, func(h hdd.Handle) ([]byte, error) { return h.GetXattr(name) },
		func(x *tree.Extras, value []byte, err error) { keepAnswer(x, name, value, err) })
	// It also asks of a removed file that could not be kept open.
	if absent(err) && v.isUnlinked(n.inode) {
		err = syscall.ENODATA
	}
	return value, err
}

func keepAnswer(x *tree.Extras, name string, value []byte, err error) {
	answer := tree.Xattr{State: tree.Described, Name: name, Value: string(value)}
	if errors.Is(err, syscall.ENODATA) || errors.Is(err, syscall.EOPNOTSUPP) {
		answer.State = tree.Absent
	} else if err != nil {
		return
	} else if len(value) > maxKeptBytes/2 {
		answer.State, answer.Value = tree.Listed, ""
	}
	i := slices.IndexFunc(x.Xattrs, func(xattr tree.Xattr) bool { return xattr.Name == name })
	switch {
	case i >= 0 && x.Xattrs[i] != answer:
		x.Xattrs = slices.Clone(x.Xattrs)
		x.Xattrs[i] = answer
	case i >= 0, x.Complete && (answer.State == tree.Absent || mayBeUnlisted(name)):
	case x.Complete || len(x.Xattrs) < maxAnswers:
		x.Xattrs = append(slices.Clip(x.Xattrs), answer)
	}
}

// ListXattrs returns the names of backing's extended attributes.
func (v *Volume) ListXattrs(n *Node) ([]string, error) {
	recall := func(x *tree.Extras) (names []string, known bool, err error) {
		for _, xattr := range x.Xattrs {
			if xattr.State != tree.Absent {
				names = append(names, xattr.Name)
			}
		}
		return names, x.Complete, nil
	}
	return extra(n.inode, recall, func(h hdd.Handle) ([]string, error) {
		names, err := h.ListXattrs()
		if errors.Is(err, syscall.EOPNOTSUPP) {
			return nil, nil
		}
		return names, err
	}, nil)
}

// SetXattr takes the flags of setxattr.
func (v *Volume) SetXattr(n *Node, name string, value []byte, flags int) error {
	p, err := v.enterToChange(n.inode)
	if err != nil {
		return err
	}
	defer p.leave()
	if name == capability {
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
