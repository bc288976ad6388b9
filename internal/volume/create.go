package volume

import (
	"errors"
	"fmt"
	"os"
	"syscall"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
)

// Caller is who makes a new file.
type Caller struct {
	UID, GID uint32
	Umask    uint32
}

const setIDBits = syscall.S_ISUID | syscall.S_ISGID

// lockEntries starts a change to a directory's entries, and returns the function that ends it.
func (v *Volume) lockEntries(dir *inode) (unlock func(), err error) {
	p, err := v.enterToChange(dir)
	if err != nil {
		return nil, err
	}
	if err := v.relieve(); err != nil {
		p.leave()
		return nil, err
	}
	v.names.RLock()
	dir.entries.Lock()
	return func() {
		dir.entries.Unlock()
		v.names.RUnlock()
		p.leave()
	}, nil
}

// masked applies the umask, unless the directory has a default ACL, which takes its place.
func masked(dir hdd.Handle, mode uint32, caller Caller) uint32 {
	if mode&caller.Umask&0o777 == 0 {
		return mode
	}
	if acl, err := dir.GetXattr("system.posix_acl_default"); err == nil && len(acl) > 0 {
		return mode
	}
	return mode &^ (caller.Umask & 0o777)
}

var errSquashed = errors.New("backing does not let root give files to their makers; export it with no_root_squash, or mount as the user")

// locksOut reports whether a file that stays another's denies its maker what its mode gives the owner.
func locksOut(attr hdd.Attr, caller Caller) bool {
	granted := attr.Mode
	if attr.GID == caller.GID {
		granted >>= 3
	}
	return attr.UID != caller.UID && attr.Mode&syscall.S_IFMT != syscall.S_IFLNK && attr.Mode>>6&^granted&0o7 != 0
}

// giveTo hands a new file to its maker, and reports whether that took a change.
func giveTo(caller Caller, dir, h hdd.Handle, attr *hdd.Attr) (bool, error) {
	gid := caller.GID
	if attr.GID != gid {
		parent, err := dir.Stat()
		if err != nil {
			return false, err
		}
		if parent.Mode&syscall.S_ISGID != 0 {
			gid = attr.GID
		}
	}
	if attr.UID == caller.UID && attr.GID == gid {
		return false, nil
	}
	err := h.Chown(int(caller.UID), int(gid))
	// Where the daemon may not give files away, they stay its own.
	if errors.Is(err, syscall.EPERM) || errors.Is(err, syscall.EACCES) || errors.Is(err, syscall.EOPNOTSUPP) || errors.Is(err, syscall.ENOSYS) {
		if os.Geteuid() == 0 && caller.UID != 0 && locksOut(*attr, caller) {
			return false, fmt.Errorf("%w: %w", errSquashed, syscall.EPERM)
		}
		return false, nil
	}
	if err == nil && attr.Mode&setIDBits != 0 && !attr.IsDir() {
		err = h.Chmod(attr.Mode & 0o7777)
	}
	if err == nil {
		*attr, err = h.Stat()
	}
	return true, err
}

// make runs mk, which returns the new file's handle, and enters the file in the tree.
func (v *Volume) make(l link, caller Caller, access hdd.Access, mk func(dir hdd.Handle) (hdd.Handle, error)) (in *inode, attr hdd.Attr, chowned bool, err error) {
	v.awaitName(l)
	err = l.dir.use(hdd.ForPath, func(dir hdd.Handle) error {
		h, err := mk(dir)
		if err != nil {
			return err
		}
		// Whatever the name denoted before is gone.
		v.vanished(l, nil)
		if attr, err = h.Stat(); err == nil {
			chowned, err = giveTo(caller, dir, h, &attr)
		}
		if err == nil {
			in, err = v.enter(l, attr, sighting{})
		}
		if err != nil {
			_ = h.Close()                                                  // nothing was written
			stays := dir.Unlink(l.name) != nil && dir.Rmdir(l.name) != nil // the first error is the one to report
			if v.changedNames(slowNames, nil, l.dir); stays {
				v.distrustPaths()
			}
			if errors.Is(err, errSquashed) && !v.squashed.Swap(true) {
				v.log.Warn("users cannot make files", "error", err)
			}
			return err
		}
		v.update(func(*[]*inode) { in.unproven = false })
		in.outdated.Store(true)
		in.ours.Store(true)
		if _, err := v.descriptors.Adopt(&in.descriptor, h, access); err == nil {
			in.Release()
		}
		return nil
	})
	return in, attr, chowned, err
}

// Create makes a regular file.
func (v *Volume) Create(dir *Node, name string, perm uint32, caller Caller) (*Node, Attr, error) {
	l := link{dir.inode, name}
	unlock, err := v.lockEntries(l.dir)
	if err != nil {
		return nil, Attr{}, err
	}
	defer unlock()
	if err := v.freePaths(); err != nil {
		return nil, Attr{}, err
	}
	c := change{names: []link{l}}
	if err := c.begin(v); err != nil {
		return nil, Attr{}, err
	}
	in, attr, chowned, err := v.make(l, caller, hdd.ForWrite, func(dir hdd.Handle) (hdd.Handle, error) {
		return dir.Create(name, masked(dir, perm&0o7777, caller))
	})
	if err == nil {
		v.created(l, in, attr, chowned)
	}
	if c.end(err) != nil {
		return nil, Attr{}, err
	}
	v.inheritPin(in)
	return v.present(in, attr)
}

// inheritPin follows the making of a file.
func (v *Volume) inheritPin(in *inode) {
	if !v.inPinnedTree(in) {
		return
	}
	if v.pinName(in, true); in.file != nil {
		v.cache.Apply(blockcache.Tx{Pin: in.file})
	}
}

// Mkdir makes a directory.
func (v *Volume) Mkdir(dir *Node, name string, perm uint32, caller Caller) (*Node, Attr, error) {
	made, attr, err := v.makeUnlogged(link{dir.inode, name}, caller, slowDirectory, func(dir hdd.Handle) error {
		return dir.Mkdir(name, masked(dir, perm&0o7777, caller))
	})
	if err == nil {
		made.inode.searched.Store(true)
	}
	return made, attr, err
}

// Mknod makes a device node, a FIFO, a socket or a regular file.
func (v *Volume) Mknod(dir *Node, name string, mode uint32, rdev uint64, caller Caller) (*Node, Attr, error) {
	if kind := mode & syscall.S_IFMT; kind == 0 || kind == syscall.S_IFREG {
		return v.Create(dir, name, mode, caller)
	}
	return v.makeUnlogged(link{dir.inode, name}, caller, slowSpecial, func(dir hdd.Handle) error {
		return dir.Mknod(name, masked(dir, mode, caller), rdev)
	})
}

// Symlink makes a symbolic link.
func (v *Volume) Symlink(dir *Node, name, target string, caller Caller) (*Node, Attr, error) {
	return v.makeUnlogged(link{dir.inode, name}, caller, slowSpecial, func(dir hdd.Handle) error {
		return dir.Symlink(name, target)
	})
}

func (v *Volume) makeUnlogged(l link, caller Caller, reason string, mk func(dir hdd.Handle) error) (*Node, Attr, error) {
	unlock, err := v.lockEntries(l.dir)
	if err != nil {
		return nil, Attr{}, err
	}
	defer unlock()
	if err := v.awaitRemovals(); err != nil {
		return nil, Attr{}, err
	}
	c := change{names: []link{l}, makesDir: reason == slowDirectory}
	if err := c.begin(v); err != nil {
		return nil, Attr{}, err
	}
	in, attr, chowned, err := v.make(l, caller, hdd.ForPath, func(dir hdd.Handle) (hdd.Handle, error) {
		if err := mk(dir); err != nil {
			return nil, err
		}
		v.changedNames(reason, nil, l.dir)
		return dir.Open(l.name, hdd.ForPath)
	})
	if err == nil && chowned {
		v.changedAttrs(in, attr, true)
	}
	if c.end(err) != nil {
		return nil, Attr{}, err
	}
	v.inheritPin(in)
	return v.present(in, attr)
}

// Link gives a file another name.
func (v *Volume) Link(n, dir *Node, name string) (*Node, Attr, error) {
	in, l := n.inode, link{dir.inode, name}
	unlock, err := v.lockEntries(l.dir)
	if err != nil {
		return nil, Attr{}, err
	}
	defer unlock()
	if err := v.freePaths(); err != nil {
		return nil, Attr{}, err
	}
	v.awaitName(l)
	var attr hdd.Attr
	if err := (&change{names: []link{l}, subjects: []*inode{in}, links: true}).make(v, func() (err error) {
		attr, err = v.link(in, l)
		return err
	}); err != nil {
		return nil, Attr{}, err
	}
	shown, _ := in.show(attr)
	v.mu.Lock()
	defer v.mu.Unlock()
	n.lookups++
	return n, shown, nil
}

func (v *Volume) link(in *inode, l link) (attr hdd.Attr, err error) {
	apply := func() error {
		return in.touch(func() (hdd.Attr, error) {
			attr, err = v.applyLink(in, l)
			return attr, err
		})
	}
	err = errNotLoggable
	if path, ok := v.pathOf(l); ok && v.journaling && in.file != nil && v.hasName(in) {
		if _, err = l.stat(); err == nil {
			return attr, syscall.EEXIST
		} else if !errors.Is(err, syscall.ENOENT) {
			return attr, err
		}
		err = v.logged([]edit{{inode: in, gain: path}}, []*inode{l.dir}, apply)
	}
	if errors.Is(err, errNotLoggable) {
		if err = v.awaitRemovals(); err == nil {
			err = apply()
		}
		if err == nil {
			v.changedNames(reasonFor(in), in, l.dir)
		}
	}
	if err == nil {
		v.update(func(*[]*inode) {
			v.saw(in, attr, 0)
			in.known.uncounted = in.known.uncounted || attr.Nlink < 2
		})
	}
	return attr, err
}

func (v *Volume) hasName(in *inode) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	_, ok := in.path()
	return ok
}

func (v *Volume) applyLink(in *inode, l link) (attr hdd.Attr, err error) {
	err = l.dir.use(hdd.ForPath, func(newDir hdd.Handle) error {
		v.moving.RLock()
		defer v.moving.RUnlock()
		before, err := in.eachName(func(dir hdd.Handle, name string) (hdd.Attr, error) {
			found, err := dir.StatAt(name)
			if err == nil && in.is(found) {
				err = dir.Link(name, newDir, l.name)
			}
			return found, err
		})
		if errors.Is(err, hdd.ErrGone) {
			return syscall.ENOENT
		} else if err != nil {
			return err
		}
		v.update(func(dead *[]*inode) { v.bind(l, in, dead) })
		// The link is made, so a failure to look at it must not undo its note.
		if attr, err = newDir.StatAt(l.name); err != nil {
			attr = before
			attr.Nlink++
		} else if attr.Nlink > 1 {
			in.counted.Store(true)
		}
		return nil
	})
	return attr, err
}

func reasonFor(in *inode) string {
	switch {
	case in.isDir():
		return slowDirectory
	case in.file == nil:
		return slowSpecial
	}
	return slowNames
}

// touch runs a change that moves a file's ctime, so that the engine does not take it for someone else's.
func (in *inode) touch(change func() (hdd.Attr, error)) error {
	if in == nil || in.file == nil {
		_, err := change()
		return err
	}
	return in.file.Touch(change)
}
