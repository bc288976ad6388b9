package fake

import (
	"cmp"
	"errors"
	"maps"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/hybridfs/hybridfs/hdd"
)

const nameMax = 255

// lookup returns nil, and no error, for a name that is free.
func (h *handle) lookup(name string) (*inode, error) {
	switch {
	case name == "" || name == ".." || strings.ContainsAny(name, "/\x00"):
		return nil, syscall.EINVAL
	case h.closed:
		return nil, syscall.EBADF
	case !h.inode.isDir():
		return nil, syscall.ENOTDIR
	case name == ".":
		return h.inode, nil
	case h.inode.links == 0:
		return nil, syscall.ENOENT
	case len(name) > nameMax:
		return nil, syscall.ENAMETOOLONG
	}
	h.enter(h.inode)
	return h.fs.inodes[h.inode.entries[name]], nil
}

// existing runs body on the inode that the call's name denotes.
func (h *handle) existing(c Call, body func(*inode) error) error {
	return h.do(c, hdd.ForPath, func() error {
		n, err := h.lookup(c.Name)
		if err != nil {
			return err
		}
		if n == nil {
			return syscall.ENOENT
		}
		return body(n)
	})
}

func (h *handle) vacant(name string) error {
	n, err := h.lookup(name)
	if n != nil {
		return syscall.EEXIST
	}
	return cmp.Or(err, h.fs.acceptable(name))
}

func (fs *fileSystem) acceptable(name string) error {
	if strings.Contains(name, ":") {
		return fs.require(Colons)
	}
	return nil
}

func (h *handle) StatAt(name string) (attr hdd.Attr, err error) {
	err = h.existing(Call{Op: "StatAt", Name: name}, func(n *inode) error {
		attr = h.stat(n)
		return nil
	})
	return attr, err
}

func (h *handle) Open(name string, access hdd.Access) (file hdd.Handle, err error) {
	err = h.existing(Call{Op: "Open", Name: name}, func(n *inode) error {
		switch {
		case access == hdd.ForWrite && n.kind() == syscall.S_IFREG && h.refusal() != nil:
			return h.refusal()
		case access != hdd.ForPath && h.onSMB() && h.busy(name, n) != nil:
			return syscall.ENOENT
		case access == hdd.ForPath || n.kind() == syscall.S_IFREG || n.isDir() && access == hdd.ForRead:
			if access == hdd.ForRead {
				h.enter(n)
			}
			file = h.opened(n, name, access)
			return nil
		case n.isDir():
			return syscall.EISDIR
		case n.kind() == syscall.S_IFLNK:
			return syscall.ELOOP
		default:
			return syscall.ENXIO
		}
	})
	return file, err
}

// makeInode passes the new inode to finish, unless that is nil.
func (h *handle) makeInode(op, name string, mode uint32, rdev uint64, target string, finish func(*inode)) error {
	again := requestOf(func(h *handle) error { return h.makeInode(op, name, mode, rdev, target, nil) })
	return h.do(Call{Op: op, Effect: Writes, Name: name, request: again}, hdd.ForPath, func() error {
		if err := cmp.Or(h.vacant(name), h.fs.require(featureOf(mode))); err != nil {
			return err
		}
		gid, now := uint32(os.Getegid()), h.m.stamp()
		if parent := h.inode.attr(); parent.mode&syscall.S_ISGID != 0 {
			gid = parent.gid
			if mode&syscall.S_IFMT == syscall.S_IFDIR {
				mode |= syscall.S_ISGID
			}
		}
		n := h.fs.newInode(mode, gid, now)
		n.rdev, n.target, n.volume = rdev, target, h.inode.volume
		h.fs.bind(now, []binding{{h.inode.serial, name, n.serial}})
		if finish != nil {
			finish(n)
		}
		return nil
	})
}

func featureOf(mode uint32) Feature {
	switch mode & syscall.S_IFMT {
	case syscall.S_IFREG, syscall.S_IFDIR:
		return 0
	case syscall.S_IFLNK:
		return Symlinks
	}
	return SpecialFiles
}

func (h *handle) Create(name string, perm uint32) (file hdd.Handle, err error) {
	err = h.makeInode("Create", name, syscall.S_IFREG|perm&0o7777, 0, "", func(n *inode) {
		file = h.opened(n, name, hdd.ForWrite)
	})
	return file, err
}

func (h *handle) Mkdir(name string, perm uint32) error {
	return h.makeInode("Mkdir", name, syscall.S_IFDIR|perm&0o1777, 0, "", nil)
}

func (h *handle) Mknod(name string, mode uint32, rdev uint64) error {
	if mode&syscall.S_IFMT == 0 {
		mode |= syscall.S_IFREG
	}
	return h.makeInode("Mknod", name, mode, rdev, "", nil)
}

func (h *handle) Symlink(name, target string) error {
	return h.makeInode("Symlink", name, syscall.S_IFLNK|0o777, 0, target, nil)
}

func (h *handle) sibling(other hdd.Handle) (*handle, error) {
	if to, ok := other.(*handle); ok && to.fs == h.fs {
		return to, nil
	}
	return nil, syscall.EXDEV
}

// canJoin says why a name cannot move or be linked from h to the other directory.
func (h *handle) canJoin(to *handle) error {
	if h.inode.volume != to.inode.volume {
		return syscall.EXDEV
	}
	return to.reach("", hdd.ForPath)
}

func (h *handle) anchors(to *handle) []*inode {
	if h.inode == to.inode {
		return nil
	}
	return []*inode{h.inode, to.inode}
}

func (h *handle) Link(name string, newDir hdd.Handle, newName string) error {
	to, err := h.sibling(newDir)
	if err != nil {
		return err
	}
	again := &request{to: to, redo: func(h, to *handle, _ []byte) error { return h.Link(name, to, newName) }}
	return h.existing(Call{Op: "Link", Effect: Writes, Name: name, request: again}, func(n *inode) error {
		if err := cmp.Or(h.canJoin(to), to.vacant(newName), h.fs.require(HardLinks), h.busy(name, n)); err != nil {
			return err
		}
		if n.isDir() {
			return syscall.EPERM
		}
		h.fs.bind(h.m.stamp(), []binding{{to.inode.serial, newName, n.serial}}, h.anchors(to)...)
		return nil
	})
}

// removable says why n cannot give way to a directory, or to a file.
func removable(n *inode, asDir bool) error {
	switch {
	case n.isDir() && !asDir:
		return syscall.EISDIR
	case !n.isDir() && asDir:
		return syscall.ENOTDIR
	case n.isMountPoint():
		return syscall.EBUSY
	case len(n.entries) > 0:
		return syscall.ENOTEMPTY
	}
	return nil
}

func (h *handle) remove(op, name string, asDir bool) error {
	again := requestOf(func(h *handle) error { return h.remove(op, name, asDir) })
	return h.existing(Call{Op: op, Effect: Writes, Name: name, request: again}, func(n *inode) error {
		err := cmp.Or(removable(n, asDir), h.busy(name, n))
		if err == nil && !h.linger(name, n) {
			n.removedOutside = !h.hooked
			h.unbind(name)
		}
		return err
	})
}

func (h *handle) unbind(name string) { h.fs.bind(h.m.stamp(), []binding{{h.inode.serial, name, 0}}) }

func (h *handle) Unlink(name string) error { return h.remove("Unlink", name, false) }
func (h *handle) Rmdir(name string) error  { return h.remove("Rmdir", name, true) }

func (fs *fileSystem) contains(ancestor, dir *inode) bool {
	for dir != nil && dir != ancestor {
		dir = fs.inodes[dir.parent]
	}
	return dir != nil
}

func (h *handle) Rename(name string, newDir hdd.Handle, newName string, flags uint32) error {
	to, err := h.sibling(newDir)
	if err != nil {
		return err
	}
	feature, valid := renameFeatures[flags]
	if !valid {
		return syscall.EINVAL
	}
	again := &request{to: to, redo: func(h, to *handle, _ []byte) error { return h.Rename(name, to, newName, flags) }}
	return h.do(Call{Op: "Rename", Effect: Writes, Name: name, request: again}, hdd.ForPath, func() error {
		n, old, err := h.renamable(name, to, newName, feature)
		if err != nil || old == n {
			return err
		}
		if err := h.makeWay(name, n, to, newName, old); err != nil {
			return err
		}
		var left serial // what the old name denotes afterwards
		if feature == Exchange {
			left = old.serial
		} else if old != nil {
			old.removedOutside = !h.hooked
		}
		bindings := []binding{{to.inode.serial, newName, n.serial}, {h.inode.serial, name, left}}
		h.fs.bind(h.m.stamp(), bindings, h.anchors(to)...)
		h.fs.moved(n, h.at(name), to.at(newName))
		return nil
	})
}

// renamable returns what the two names denote, or the first error that Linux finds.
func (h *handle) renamable(name string, to *handle, newName string, feature Feature) (n, old *inode, err error) {
	if err := h.canJoin(to); err != nil {
		return nil, nil, err
	}
	n, fromErr := h.lookup(name)
	old, err = to.lookup(newName)
	exchange := feature == Exchange
	switch {
	case errors.Is(err, syscall.ENOTDIR):
	case fromErr != nil:
		err = fromErr
	case n == nil:
		err = syscall.ENOENT
	case err != nil:
	case old != nil && feature == NoReplace:
		err = syscall.EEXIST
	case old == nil && exchange:
		err = syscall.ENOENT
	case h.fs.contains(n, to.inode), exchange && h.fs.contains(old, h.inode):
		err = syscall.EINVAL
	case old == n:
		return n, old, nil
	case n.isMountPoint(), exchange && old.isMountPoint():
		err = syscall.EBUSY
	case exchange:
	case old != nil && h.fs.contains(old, h.inode):
		err = syscall.ENOTEMPTY
	case old != nil:
		err = removable(old, n.isDir())
	}
	return n, old, cmp.Or(err, h.fs.require(feature), h.fs.acceptable(newName))
}

func (h *handle) List() (entries []hdd.Entry, err error) {
	err = h.do(Call{Op: "List"}, hdd.ForRead, func() error {
		if _, err := h.lookup("any"); err != nil {
			return err
		}
		h.listed = true
		for _, name := range slices.Sorted(maps.Keys(h.inode.entries)) {
			n := h.fs.inodes[h.inode.entries[name]]
			entries = append(entries, hdd.Entry{Name: name, Inode: n.number, Type: n.kind()})
		}
		return nil
	})
	return entries, err
}
