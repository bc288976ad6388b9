package fake

import (
	"runtime"
	"syscall"

	"github.com/hybridfs/hybridfs/hdd"
)

// disk is an hdd.Disk that promises no more than the interface does. It checks no permissions.
type disk struct {
	m      *Machine
	hooked bool
	root   *handle
}

func newDisk(m *Machine, hooked bool) *disk {
	m.mu.Lock()
	defer m.mu.Unlock()
	d := &disk{m: m, hooked: hooked}
	d.root = &handle{disk: d, fs: m.fs, inode: m.fs.inodes[rootSerial], name: ".", access: hdd.ForRead}
	return d
}

func (d *disk) announce(c Call) error {
	if !d.hooked {
		return nil
	}
	c.Device = Backing
	return d.m.announce(c)
}

func (d *disk) Root() hdd.Handle { return d.root }
func (d *disk) Close() error     { return nil }

func (d *disk) SyncEach(handles []hdd.Handle) []error {
	errs := make([]error, len(handles))
	for i, h := range handles {
		errs[i] = h.Sync()
	}
	return errs
}

func (d *disk) SyncAll() error {
	fault := d.announce(Call{Op: "SyncAll", Effect: Syncs})
	defer runtime.Gosched() // lets writes slip in that this sync does not cover
	d.m.mu.Lock()
	defer d.m.mu.Unlock()
	if fault == nil {
		d.m.fs.syncAll()
		return nil
	}
	for _, n := range d.m.fs.inodes {
		n.forgetPages()
	}
	return fault
}

type handle struct {
	*disk
	fs     *fileSystem
	inode  *inode
	name   string
	access hdd.Access
	closed bool
}

func (h *handle) opened(n *inode, name string, access hdd.Access) *handle {
	n.handles++
	if h.hooked {
		h.m.open++
	}
	return &handle{disk: h.disk, fs: h.fs, inode: n, name: name, access: access}
}

func (h *handle) Close() error {
	h.m.mu.Lock()
	defer h.m.mu.Unlock()
	if h.closed {
		return syscall.EBADF
	}
	h.closed = true
	if h == h.root {
		return nil
	}
	if h.hooked {
		h.m.open--
	}
	h.inode.handles--
	h.fs.release(h.inode)
	return nil
}

// attempt runs body under the lock, and tells it the fault that the call meets.
func (h *handle) attempt(c Call, need hdd.Access, body func(fault error) error) error {
	if c.Name == "" {
		c.Name = h.name
	}
	fault := h.announce(c)
	h.m.mu.Lock()
	defer h.m.mu.Unlock()
	if h.closed || h.access < need {
		return syscall.EBADF
	}
	return body(fault)
}

// do runs body under the lock, unless the call meets a fault.
func (h *handle) do(c Call, need hdd.Access, body func() error) error {
	return h.attempt(c, need, func(fault error) error {
		if fault != nil {
			return fault
		}
		return body()
	})
}

func (h *handle) Sync() error {
	defer runtime.Gosched() // lets writes slip in that this sync does not cover
	h.m.mu.Lock()
	call := Call{Op: "Sync", Effect: Syncs, Directory: h.inode.isDir()}
	h.m.mu.Unlock()
	return h.attempt(call, hdd.ForRead, func(fault error) error {
		if fault != nil {
			h.inode.forgetPages()
			return fault
		}
		h.inode.sync()
		if h.inode.isDir() {
			h.fs.syncEntries(h.inode)
		}
		return nil
	})
}

func (h *handle) SyncData() error {
	defer runtime.Gosched() // lets writes slip in that this sync does not cover
	return h.attempt(Call{Op: "SyncData", Effect: Syncs}, hdd.ForRead, func(fault error) error {
		if fault != nil {
			h.inode.forgetPages()
			return fault
		}
		history := h.inode.history
		h.inode.sync()
		h.inode.history = history
		return nil
	})
}
