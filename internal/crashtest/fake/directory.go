package fake

import (
	"errors"
	"maps"
	"os"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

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
	return h.fs.inodes[h.inode.entries[name]], nil
}

// existing runs body on the inode that name denotes.
func (h *handle) existing(op string, effect Effect, name string, body func(*inode) error) error {
	return h.do(Call{Op: op, Effect: effect, Name: name}, hdd.ForPath, func() error {
		n, err := h.lookup(name)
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
	return err
}

func (h *handle) StatAt(name string) (attr hdd.Attr, err error) {
	err = h.existing("StatAt", Reads, name, func(n *inode) error {
		attr = h.fs.stat(n)
		return nil
	})
	return attr, err
}

func (h *handle) Open(name string, access hdd.Access) (file hdd.Handle, err error) {
	err = h.existing("Open", Reads, name, func(n *inode) error {
		switch {
		case access == hdd.ForPath || n.kind() == syscall.S_IFREG || n.isDir() && access == hdd.ForRead:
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

func (h *handle) makeInode(op, name string, mode uint32, finish func(*inode)) error {
	return h.do(Call{Op: op, Effect: Writes, Name: name}, hdd.ForPath, func() error {
		if err := h.vacant(name); err != nil {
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
		h.fs.bind(now, []binding{{h.inode.serial, name, n.serial}})
		finish(n)
		return nil
	})
}

func (h *handle) Create(name string, perm uint32) (file hdd.Handle, err error) {
	err = h.makeInode("Create", name, syscall.S_IFREG|perm&0o7777, func(n *inode) { file = h.opened(n, name, hdd.ForWrite) })
	return file, err
}

func (h *handle) Mkdir(name string, perm uint32) error {
	return h.makeInode("Mkdir", name, syscall.S_IFDIR|perm&0o1777, func(*inode) {})
}

func (h *handle) Mknod(name string, mode uint32, rdev uint64) error {
	if mode&syscall.S_IFMT == 0 {
		mode |= syscall.S_IFREG
	}
	return h.makeInode("Mknod", name, mode, func(n *inode) { n.rdev = rdev })
}

func (h *handle) Symlink(name, target string) error {
	return h.makeInode("Symlink", name, syscall.S_IFLNK|0o777, func(n *inode) { n.target = target })
}

func (h *handle) sibling(other hdd.Handle) (*handle, error) {
	if to, ok := other.(*handle); ok && to.fs == h.fs {
		return to, nil
	}
	return nil, syscall.EXDEV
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
	return h.existing("Link", Writes, name, func(n *inode) error {
		if err := to.vacant(newName); err != nil {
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
	case len(n.entries) > 0:
		return syscall.ENOTEMPTY
	}
	return nil
}

func (h *handle) remove(op, name string, asDir bool) error {
	return h.existing(op, Writes, name, func(n *inode) error {
		err := removable(n, asDir)
		if err == nil {
			h.fs.bind(h.m.stamp(), []binding{{h.inode.serial, name, 0}})
		}
		return err
	})
}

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
	exchange := flags == unix.RENAME_EXCHANGE
	if flags != 0 && flags != unix.RENAME_NOREPLACE && !exchange {
		return syscall.EINVAL
	}
	return h.do(Call{Op: "Rename", Effect: Writes, Name: name}, hdd.ForPath, func() error {
		n, fromErr := h.lookup(name)
		old, err := to.lookup(newName)
		var left serial // what the old name denotes afterwards
		switch {
		case errors.Is(err, syscall.ENOTDIR):
		case fromErr != nil:
			err = fromErr
		case n == nil:
			err = syscall.ENOENT
		case err != nil:
		case old != nil && flags == unix.RENAME_NOREPLACE:
			err = syscall.EEXIST
		case old == nil && exchange:
			err = syscall.ENOENT
		case h.fs.contains(n, to.inode), exchange && h.fs.contains(old, h.inode):
			err = syscall.EINVAL
		case old == n:
			return nil
		case exchange:
			left = old.serial
		case old != nil && h.fs.contains(old, h.inode):
			err = syscall.ENOTEMPTY
		case old != nil:
			err = removable(old, n.isDir())
		}
		if err == nil {
			bindings := []binding{{to.inode.serial, newName, n.serial}, {h.inode.serial, name, left}}
			h.fs.bind(h.m.stamp(), bindings, h.anchors(to)...)
		}
		return err
	})
}

func (h *handle) List() (entries []hdd.Entry, err error) {
	err = h.do(Call{Op: "List"}, hdd.ForRead, func() error {
		if _, err := h.lookup("any"); err != nil {
			return err
		}
		for _, name := range slices.Sorted(maps.Keys(h.inode.entries)) {
			n := h.fs.inodes[h.inode.entries[name]]
			entries = append(entries, hdd.Entry{Name: name, Inode: n.number, Type: n.kind()})
		}
		return nil
	})
	return entries, err
}
