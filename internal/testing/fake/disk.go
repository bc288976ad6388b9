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
		for _, h := range d.m.fs.remoteHandles {
			h.syncedTimes()
		}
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

	// These matter to a network file system.
	place         place // the name that it was opened by, which follows renames
	listed, wrote bool
}

func (h *handle) at(name string) place { return place{h.inode.serial, name} }

func (h *handle) opened(n *inode, name string, access hdd.Access) *handle {
	n.handles++
	if h.hooked {
		h.m.open++
	}
	file := &handle{disk: h.disk, fs: h.fs, inode: n, name: name, access: access, place: h.at(name)}
	if name == "." {
		file.place = h.place
	}
	if h.remote() {
		h.fs.remoteHandles = append(h.fs.remoteHandles, file)
	}
	return file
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
	if h.remote() {
		h.letGo()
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
	c.handle, c.need = h, need
	fault := h.announce(c)
	h.m.mu.Lock()
	defer h.m.mu.Unlock()
	if h.closed || h.access < need {
		return syscall.EBADF
	}
	if err := h.reach(c.Op, need); err != nil {
		return err
	}
	if c.Effect == Writes && h.refusal() != nil {
		return h.refusal()
	}
	h.inode.settle(h.m.now)
	return body(fault)
}

func (h *handle) refusal() error {
	if h.hooked && h.fs.Refusal != 0 {
		return h.fs.Refusal
	}
	return nil
}

// sent ends a change of attributes or size, which a client sends at once, behind the file's pages.
func (h *handle) sent() {
	if h.fs.Personality.Remote() {
		h.inode.sync()
	}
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
		h.syncedTimes()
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
		h.syncedTimes()
		history := h.inode.history
		h.inode.sync()
		if !h.fs.Personality.Remote() {
			h.inode.history = history
		}
		return nil
	})
}
