package fake

import (
	"maps"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/hdd"
)

func (fs *fileSystem) stat(n *inode) hdd.Attr {
	a := n.attr()
	attr := hdd.Attr{
		ID:   hdd.Identity{Inode: n.number, Birth: uint64(n.serial)},
		Mode: a.mode, Nlink: uint32(n.links), UID: a.uid, GID: a.gid, Rdev: n.rdev,
		Size: n.content.size + int64(len(n.target)), Sectors: int64(len(n.content.pages)) * pageSize / sectorSize,
		Atime: a.atime, Mtime: a.mtime, Ctime: a.ctime,
	}
	if fs.UnstableInodes {
		attr.ID.Birth = 0
	}
	return attr
}

func (h *handle) Stat() (attr hdd.Attr, err error) {
	err = h.do(Call{Op: "Stat"}, hdd.ForPath, func() error {
		attr = h.fs.stat(h.inode)
		return nil
	})
	return attr, err
}

func (h *handle) Statfs() (space hdd.Space, err error) {
	err = h.do(Call{Op: "Statfs"}, hdd.ForPath, func() error {
		const files = 1 << 30
		blocks := h.fs.Capacity / pageSize
		free := uint64(blocks - h.fs.usedPages)
		space = hdd.Space{
			BlockSize: pageSize, Blocks: uint64(blocks), Free: free, Available: free,
			Files: files, FreeFiles: files - h.fs.lastNumber + uint64(len(h.fs.freeNumbers)), NameMax: nameMax,
		}
		return nil
	})
	return space, err
}

func (h *handle) Readlink() (target string, err error) {
	err = h.do(Call{Op: "Readlink"}, hdd.ForPath, func() error {
		if h.inode.kind() != syscall.S_IFLNK {
			return syscall.EINVAL
		}
		target = h.inode.target
		return nil
	})
	return target, err
}

func (h *handle) change(op string, change func(*attributes)) error {
	return h.do(Call{Op: op, Effect: Writes}, hdd.ForPath, func() error {
		h.inode.change(h.m.stamp(), change)
		return nil
	})
}

func (h *handle) Chmod(perm uint32) error {
	return h.change("Chmod", func(a *attributes) { a.mode = a.mode&syscall.S_IFMT | perm&0o7777 })
}

func (h *handle) Chown(uid, gid int) error {
	return h.change("Chown", func(a *attributes) {
		if uid != -1 {
			a.uid = uint32(uid)
		}
		if gid != -1 {
			a.gid = uint32(gid)
		}
	})
}

func (h *handle) SetTimes(atime, mtime *hdd.Time) error {
	return h.change("SetTimes", func(a *attributes) {
		a.atime, a.mtime = h.m.timeToSet(atime, a.atime), h.m.timeToSet(mtime, a.mtime)
	})
}

func (m *Machine) timeToSet(asked *hdd.Time, old hdd.Time) hdd.Time {
	switch {
	case asked == nil:
		return old
	case asked.Nsec == unix.UTIME_NOW:
		return m.stamp()
	}
	return *asked
}

func (h *handle) GetXattr(name string) (value []byte, err error) {
	err = h.do(Call{Op: "GetXattr"}, hdd.ForPath, func() error {
		text, ok := h.inode.attr().xattrs[name]
		if !ok {
			return syscall.ENODATA
		}
		value = []byte(text)
		return nil
	})
	return value, err
}

// changeXattr checks name against the flags of setxattr, and then edits a copy of the table.
func (h *handle) changeXattr(op, name string, flags int, edit func(map[string]string)) error {
	return h.do(Call{Op: op, Effect: Writes}, hdd.ForPath, func() error {
		table := map[string]string{}
		maps.Copy(table, h.inode.attr().xattrs)
		switch _, exists := table[name]; {
		case exists && flags&unix.XATTR_CREATE != 0:
			return syscall.EEXIST
		case !exists && flags&unix.XATTR_REPLACE != 0:
			return syscall.ENODATA
		}
		edit(table)
		h.inode.change(h.m.stamp(), func(a *attributes) { a.xattrs = table })
		return nil
	})
}

func (h *handle) SetXattr(name string, value []byte, flags int) error {
	return h.changeXattr("SetXattr", name, flags, func(table map[string]string) { table[name] = string(value) })
}

func (h *handle) RemoveXattr(name string) error {
	return h.changeXattr("RemoveXattr", name, unix.XATTR_REPLACE, func(table map[string]string) { delete(table, name) })
}

func (h *handle) ListXattrs() (names []string, err error) {
	err = h.do(Call{Op: "ListXattrs"}, hdd.ForPath, func() error {
		names = slices.Sorted(maps.Keys(h.inode.attr().xattrs))
		return nil
	})
	return names, err
}
