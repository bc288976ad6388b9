package presence

import (
	"errors"
	"log/slog"

	"github.com/hybridfs/hybridfs/hdd"
)

// Disk is a backing directory whose calls are watched. It passes each on unchanged.
type Disk struct {
	*monitor
	inner hdd.Disk
	top   *handle
}

var _ hdd.Disk = (*Disk)(nil)

// Watch takes over a disk, and logs when it goes and returns.
func Watch(disk hdd.Disk, log *slog.Logger) *Disk {
	m := newMonitor(disk.Root(), log)
	return &Disk{m, disk, &handle{m, disk.Root()}}
}

// Root always returns the same handle.
func (d *Disk) Root() hdd.Handle { return d.top }

// SyncEach hands the disk its own handles, which it can sync together.
func (d *Disk) SyncEach(handles []hdd.Handle) []error {
	inner := make([]hdd.Handle, len(handles))
	for i, h := range handles {
		inner[i] = unwrap(h)
	}
	c := d.begin()
	errs := d.inner.SyncEach(inner)
	_ = c.end(errors.Join(errs...))
	return errs
}

// SyncAll is the disk's.
func (d *Disk) SyncAll() error {
	c := d.begin()
	return c.end(d.inner.SyncAll())
}

// Close ends the watch and closes the disk. It does not wait for a probe.
func (d *Disk) Close() error {
	d.close()
	return d.inner.Close()
}

// handle embeds nothing, so that no call can pass unwatched.
type handle struct {
	monitor *monitor
	inner   hdd.Handle
}

func unwrap(h hdd.Handle) hdd.Handle {
	if watched, ok := h.(*handle); ok {
		return watched.inner
	}
	return h
}

// ask is do for a call that returns a value.
func ask[T any](h *handle, op func() (T, error)) (T, error) {
	c := h.monitor.begin()
	value, err := op()
	return value, c.end(err)
}

func (h *handle) do(op func() error) error {
	c := h.monitor.begin()
	return c.end(op())
}

func (h *handle) hint(op func()) {
	c := h.monitor.begin()
	op()
	_ = c.end(nil)
}

func (h *handle) opened(inner hdd.Handle, err error) (hdd.Handle, error) {
	if err != nil {
		return nil, err
	}
	return &handle{h.monitor, inner}, nil
}

func (h *handle) StatAt(name string) (hdd.Attr, error) {
	return ask(h, func() (hdd.Attr, error) { return h.inner.StatAt(name) })
}

func (h *handle) Open(name string, access hdd.Access) (hdd.Handle, error) {
	return h.opened(ask(h, func() (hdd.Handle, error) { return h.inner.Open(name, access) }))
}

func (h *handle) Create(name string, perm uint32) (hdd.Handle, error) {
	return h.opened(ask(h, func() (hdd.Handle, error) { return h.inner.Create(name, perm) }))
}

func (h *handle) Mkdir(name string, perm uint32) error {
	return h.do(func() error { return h.inner.Mkdir(name, perm) })
}

func (h *handle) Mknod(name string, mode uint32, rdev uint64) error {
	return h.do(func() error { return h.inner.Mknod(name, mode, rdev) })
}

func (h *handle) Symlink(name, target string) error {
	return h.do(func() error { return h.inner.Symlink(name, target) })
}

func (h *handle) Link(name string, newDir hdd.Handle, newName string) error {
	return h.do(func() error { return h.inner.Link(name, unwrap(newDir), newName) })
}

func (h *handle) Unlink(name string) error {
	return h.do(func() error { return h.inner.Unlink(name) })
}

func (h *handle) Rmdir(name string) error {
	return h.do(func() error { return h.inner.Rmdir(name) })
}

func (h *handle) Rename(name string, newDir hdd.Handle, newName string, flags uint32) error {
	return h.do(func() error { return h.inner.Rename(name, unwrap(newDir), newName, flags) })
}

func (h *handle) List() ([]hdd.Entry, error) { return ask(h, h.inner.List) }

func (h *handle) ReadAt(p []byte, off int64) (int, error) {
	return ask(h, func() (int, error) { return h.inner.ReadAt(p, off) })
}

func (h *handle) WriteAt(p []byte, off int64) (int, error) {
	return ask(h, func() (int, error) { return h.inner.WriteAt(p, off) })
}

func (h *handle) Truncate(size int64) error {
	return h.do(func() error { return h.inner.Truncate(size) })
}

func (h *handle) Allocate(mode uint32, off, length int64) error {
	return h.do(func() error { return h.inner.Allocate(mode, off, length) })
}

func (h *handle) Find(off int64, whence int) (int64, error) {
	return ask(h, func() (int64, error) { return h.inner.Find(off, whence) })
}

func (h *handle) CheckSize(size int64) error {
	return h.do(func() error { return h.inner.CheckSize(size) })
}

func (h *handle) StartWriting() { h.hint(h.inner.StartWriting) }

func (h *handle) Prefetch(off, length int64) {
	h.hint(func() { h.inner.Prefetch(off, length) })
}

func (h *handle) DropPages(off, length int64) {
	h.hint(func() { h.inner.DropPages(off, length) })
}

func (h *handle) Sync() error { return h.do(h.inner.Sync) }

func (h *handle) SyncData() error { return h.do(h.inner.SyncData) }

func (h *handle) Stat() (hdd.Attr, error) { return ask(h, h.inner.Stat) }

func (h *handle) Statfs() (hdd.Space, error) { return ask(h, h.inner.Statfs) }

func (h *handle) Readlink() (string, error) { return ask(h, h.inner.Readlink) }

func (h *handle) Chmod(perm uint32) error {
	return h.do(func() error { return h.inner.Chmod(perm) })
}

func (h *handle) Chown(uid, gid int) error {
	return h.do(func() error { return h.inner.Chown(uid, gid) })
}

func (h *handle) SetTimes(atime, mtime *hdd.Time) error {
	return h.do(func() error { return h.inner.SetTimes(atime, mtime) })
}

func (h *handle) GetXattr(name string) ([]byte, error) {
	return ask(h, func() ([]byte, error) { return h.inner.GetXattr(name) })
}

func (h *handle) SetXattr(name string, value []byte, flags int) error {
	return h.do(func() error { return h.inner.SetXattr(name, value, flags) })
}

func (h *handle) RemoveXattr(name string) error {
	return h.do(func() error { return h.inner.RemoveXattr(name) })
}

func (h *handle) ListXattrs() ([]string, error) { return ask(h, h.inner.ListXattrs) }

func (h *handle) Close() error { return h.do(h.inner.Close) }
