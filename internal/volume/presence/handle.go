package presence

import (
	"slices"
	"strings"

	"github.com/hybridfs/hybridfs/hdd"
)

// handle embeds nothing, so that no call can pass unwatched.
type handle struct {
	disk *Disk
	// The rest is unset in the root. parent and name say how the file was opened, whatever it is called now.
	inner  hdd.Handle
	parent *handle
	name   string
}

// target is nil for the root of a Disk that is not attached.
func (h *handle) target() hdd.Handle {
	if h.inner != nil {
		return h.inner
	}
	if a := h.disk.attached.Load(); a != nil {
		return a.root
	}
	return nil
}

func unwrap(h hdd.Handle) hdd.Handle {
	if watched, ok := h.(*handle); ok {
		return watched.target()
	}
	return h
}

// path leads from the root to a name in the handle, or with an empty name to the handle itself.
func (h *handle) path(name string) string {
	names := []string{name}
	for ; h != nil; h = h.parent {
		names = append(names, h.name)
	}
	names = slices.DeleteFunc(names, func(name string) bool { return name == "" || name == "." })
	if len(names) == 0 {
		return "."
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}

// ask makes one call. op and name describe it in a wake-up.
func ask[T any](h *handle, op, name string, call func(hdd.Handle) (T, error)) (value T, err error) {
	inner := h.target()
	if inner == nil {
		return value, hostDown(op)
	}
	c := h.disk.begin(op, h, name)
	value, err = call(inner)
	return value, c.end(err)
}

func (h *handle) do(op, name string, call func(hdd.Handle) error) error {
	_, err := ask(h, op, name, func(in hdd.Handle) (struct{}, error) { return struct{}{}, call(in) })
	return err
}

func (h *handle) hint(op string, call func(hdd.Handle)) {
	_, _ = query(h, op, "", func(in hdd.Handle) (struct{}, error) {
		call(in)
		return struct{}{}, nil
	})
}

func (h *handle) opened(name string, inner hdd.Handle, err error) (hdd.Handle, error) {
	if err != nil {
		return nil, err
	}
	return &handle{h.disk, inner, h, name}, nil
}

func (h *handle) StatAt(name string) (hdd.Attr, error) {
	return query(h, "stat", name, func(in hdd.Handle) (hdd.Attr, error) { return in.StatAt(name) })
}

func (h *handle) Open(name string, access hdd.Access) (hdd.Handle, error) {
	inner, err := query(h, "open", name, func(in hdd.Handle) (hdd.Handle, error) { return in.Open(name, access) })
	return h.opened(name, inner, err)
}

func (h *handle) Create(name string, perm uint32) (hdd.Handle, error) {
	inner, err := ask(h, "create", name, func(in hdd.Handle) (hdd.Handle, error) { return in.Create(name, perm) })
	return h.opened(name, inner, err)
}

func (h *handle) Mkdir(name string, perm uint32) error {
	return h.do("mkdir", name, func(in hdd.Handle) error { return in.Mkdir(name, perm) })
}

func (h *handle) Mknod(name string, mode uint32, rdev uint64) error {
	return h.do("mknod", name, func(in hdd.Handle) error { return in.Mknod(name, mode, rdev) })
}

func (h *handle) Symlink(name, target string) error {
	return h.do("symlink", name, func(in hdd.Handle) error { return in.Symlink(name, target) })
}

func (h *handle) Link(name string, newDir hdd.Handle, newName string) error {
	return h.do("link", name, func(in hdd.Handle) error { return in.Link(name, unwrap(newDir), newName) })
}

func (h *handle) Unlink(name string) error {
	return h.do("unlink", name, func(in hdd.Handle) error { return in.Unlink(name) })
}

func (h *handle) Rmdir(name string) error {
	return h.do("rmdir", name, func(in hdd.Handle) error { return in.Rmdir(name) })
}

func (h *handle) Rename(name string, newDir hdd.Handle, newName string, flags uint32) error {
	return h.do("rename", name, func(in hdd.Handle) error { return in.Rename(name, unwrap(newDir), newName, flags) })
}

func (h *handle) List() ([]hdd.Entry, error) { return query(h, "readdir", "", hdd.Handle.List) }

func (h *handle) ReadAt(p []byte, off int64) (int, error) {
	if h.disk.patience.limited.Load() {
		return h.readAside(p, off)
	}
	return ask(h, "read", "", func(in hdd.Handle) (int, error) { return in.ReadAt(p, off) })
}

func (h *handle) WriteAt(p []byte, off int64) (int, error) {
	return ask(h, "write", "", func(in hdd.Handle) (int, error) { return in.WriteAt(p, off) })
}

func (h *handle) Truncate(size int64) error {
	return h.do("truncate", "", func(in hdd.Handle) error { return in.Truncate(size) })
}

func (h *handle) Allocate(mode uint32, off, length int64) error {
	return h.do("fallocate", "", func(in hdd.Handle) error { return in.Allocate(mode, off, length) })
}

func (h *handle) Find(off int64, whence int) (int64, error) {
	return query(h, "lseek", "", func(in hdd.Handle) (int64, error) { return in.Find(off, whence) })
}

func (h *handle) CheckSize(size int64) error {
	_, err := query(h, "lseek", "", func(in hdd.Handle) (struct{}, error) { return struct{}{}, in.CheckSize(size) })
	return err
}

func (h *handle) StartWriting() { h.hint("sync_file_range", hdd.Handle.StartWriting) }

func (h *handle) Prefetch(off, length int64) {
	h.hint("readahead", func(in hdd.Handle) { in.Prefetch(off, length) })
}

func (h *handle) DropPages(off, length int64) {
	h.hint("fadvise", func(in hdd.Handle) { in.DropPages(off, length) })
}

func (h *handle) Sync() error { return h.do("fsync", "", hdd.Handle.Sync) }

func (h *handle) SyncData() error { return h.do("fdatasync", "", hdd.Handle.SyncData) }

func (h *handle) Stat() (hdd.Attr, error) { return query(h, "stat", "", hdd.Handle.Stat) }

func (h *handle) Statfs() (hdd.Space, error) { return query(h, "statfs", "", hdd.Handle.Statfs) }

func (h *handle) Readlink() (string, error) { return query(h, "readlink", "", hdd.Handle.Readlink) }

func (h *handle) Chmod(perm uint32) error {
	return h.do("chmod", "", func(in hdd.Handle) error { return in.Chmod(perm) })
}

func (h *handle) Chown(uid, gid int) error {
	return h.do("chown", "", func(in hdd.Handle) error { return in.Chown(uid, gid) })
}

func (h *handle) SetTimes(atime, mtime *hdd.Time) error {
	return h.do("utimes", "", func(in hdd.Handle) error { return in.SetTimes(atime, mtime) })
}

func (h *handle) GetXattr(name string) ([]byte, error) {
	return query(h, "getxattr", "", func(in hdd.Handle) ([]byte, error) { return in.GetXattr(name) })
}

func (h *handle) SetXattr(name string, value []byte, flags int) error {
	return h.do("setxattr", "", func(in hdd.Handle) error { return in.SetXattr(name, value, flags) })
}

func (h *handle) RemoveXattr(name string) error {
	return h.do("removexattr", "", func(in hdd.Handle) error { return in.RemoveXattr(name) })
}

func (h *handle) ListXattrs() ([]string, error) {
	return query(h, "listxattr", "", hdd.Handle.ListXattrs)
}

func (h *handle) Close() error {
	if h.disk.patience.limited.Load() {
		return h.closeAside()
	}
	return h.do("close", "", hdd.Handle.Close)
}
