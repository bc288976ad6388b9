package fake

import (
	"maps"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/hdd"
)

func (h *handle) stat(n *inode) hdd.Attr {
	a, pages := n.attr(), int64(len(n.content.pages))
	if !h.fs.Personality.Supports(Holes) {
		pages = (n.content.size + pageSize - 1) / pageSize
	}
	attr := hdd.Attr{
		ID:   hdd.Identity{Volume: h.volumeOf(n), Inode: n.number},
		Mode: a.mode, Nlink: uint32(n.links), UID: a.uid, GID: a.gid, Rdev: n.rdev,
		Size: n.content.size + int64(len(n.target)), Sectors: pages * pageSize / sectorSize,
		Atime: a.atime, Quirks: h.fs.traits().quirks,
	}
	attr.Mtime, attr.Ctime = h.times(n)
	if h.fs.StableInodes() {
		attr.ID.Birth = uint64(n.serial)
	}
	for _, d := range h.fs.doomed {
		if h.onSMB() && d.inode == n.serial && attr.Nlink > 0 {
			attr.Nlink--
		}
	}
	return attr
}

func (h *handle) Stat() (attr hdd.Attr, err error) {
	err = h.do(Call{Op: "Stat"}, hdd.ForPath, func() error {
		attr = h.stat(h.inode)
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

// change edits the attributes. A mtime that is not nil is the one that the caller asks for.
func (h *handle) change(mtime *hdd.Time, edit func(*attributes)) {
	h.inode.change(h.m.stamp(), edit)
	if mtime != nil && mtime.Nsec == unix.UTIME_NOW {
		now := timeOf(h.m.now)
		mtime = &now
	}
	h.changedTimes(mtime)
	h.sent()
}

func (h *handle) Chmod(perm uint32) error {
	again := requestOf(func(h *handle) error { return h.Chmod(perm) })
	return h.do(Call{Op: "Chmod", Effect: Writes, request: again}, hdd.ForPath, func() error {
		h.change(nil, func(a *attributes) { a.mode = a.mode&syscall.S_IFMT | perm&0o7777 })
		return nil
	})
}

func (h *handle) Chown(uid, gid int) error {
	again := requestOf(func(h *handle) error { return h.Chown(uid, gid) })
	return h.do(Call{Op: "Chown", Effect: Writes, request: again}, hdd.ForPath, func() error {
		old := h.inode.attr()
		owner, group := idToSet(uid, old.uid), idToSet(gid, old.gid)
		if h.fs.Personality == SMB {
			owner, group = old.uid, old.gid
		}
		if err := h.fs.require(Owners); err != nil && (owner != old.uid || group != old.gid) {
			return err
		}
		h.change(nil, func(a *attributes) { a.uid, a.gid = owner, group })
		return nil
	})
}

func idToSet(asked int, old uint32) uint32 {
	if asked == -1 {
		return old
	}
	return uint32(asked)
}

func (h *handle) SetTimes(atime, mtime *hdd.Time) error {
	atime, mtime = copyOf(atime), copyOf(mtime) // a late call outlives the caller's variables
	again := requestOf(func(h *handle) error { return h.SetTimes(atime, mtime) })
	return h.do(Call{Op: "SetTimes", Effect: Writes, request: again}, hdd.ForPath, func() error {
		// The client goes by name unless the file is open for writing.
		if h.onSMB() && h.fs.isDoomed(h.place, h.inode) && !h.fs.isOpen(h.inode, hdd.ForWrite) {
			return syscall.ENOENT
		}
		h.change(mtime, func(a *attributes) {
			a.atime, a.mtime = h.m.timeToSet(atime, a.atime), h.m.timeToSet(mtime, a.mtime)
		})
		return nil
	})
}

func copyOf(t *hdd.Time) *hdd.Time {
	if t == nil {
		return nil
	}
	copied := *t
	return &copied
}

func (m *Machine) timeToSet(asked *hdd.Time, old hdd.Time) hdd.Time {
	switch {
	case asked == nil:
		return old
	case asked.Nsec == unix.UTIME_NOW:
		return m.stamp()
	}
	return m.fs.StoredTime(*asked)
}

func (h *handle) GetXattr(name string) (value []byte, err error) {
	err = h.do(Call{Op: "GetXattr"}, hdd.ForPath, func() error {
		if err := h.fs.require(Xattrs); err != nil {
			return err
		}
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
	again := requestOf(func(h *handle) error { return h.changeXattr(op, name, flags, edit) })
	return h.do(Call{Op: op, Effect: Writes, request: again}, hdd.ForPath, func() error {
		if err := h.fs.require(Xattrs); err != nil {
			return err
		}
		table := map[string]string{}
		maps.Copy(table, h.inode.attr().xattrs)
		switch _, exists := table[name]; {
		case exists && flags&unix.XATTR_CREATE != 0:
			return syscall.EEXIST
		case !exists && flags&unix.XATTR_REPLACE != 0:
			return syscall.ENODATA
		}
		edit(table)
		h.change(nil, func(a *attributes) { a.xattrs = table })
		return nil
	})
}

func (h *handle) SetXattr(name string, value []byte, flags int) error {
	text := string(value)
	return h.changeXattr("SetXattr", name, flags, func(table map[string]string) { table[name] = text })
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
