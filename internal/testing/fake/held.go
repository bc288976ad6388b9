package fake

import (
	"fmt"
	"slices"
	"syscall"

	"github.com/hybridfs/hybridfs/hdd"
)

// This file has what a network file system does about the client's open handles.

// place is a name in a directory.
type place struct {
	dir  serial
	name string
}

// doom is a name that stays only until its file is closed.
type doom struct {
	place
	inode serial
}

// remote reports whether the handle's calls go over a network. An outsider runs on the server.
func (h *handle) remote() bool { return h.hooked && h.fs.Personality.Remote() }

func (h *handle) onSMB() bool { return h.hooked && h.fs.Personality == SMB }

// holds reports whether the handle keeps its file's name. On SMB a ForPath handle opens nothing on the server.
func (h *handle) holds() bool {
	return !h.inode.isDir() && (h.access != hdd.ForPath || h.fs.Personality == NFS)
}

// isHeld reports whether n is open by that name. Its other links are free.
func (fs *fileSystem) isHeld(at place, n *inode) bool {
	return slices.ContainsFunc(fs.remoteHandles, func(h *handle) bool { return h.place == at && h.inode == n && h.holds() })
}

func (fs *fileSystem) isDoomed(at place, n *inode) bool {
	return slices.Contains(fs.doomed, doom{at, n.serial})
}

// busy is the error of a call that needs a name which waits for its removal.
func (h *handle) busy(name string, n *inode) error {
	switch {
	case !h.hooked || !h.fs.isDoomed(h.at(name), n):
		return nil
	case h.onSMB():
		return syscall.ENOENT
	}
	return syscall.EBUSY
}

// linger stands in for the removal of a name by which n is open, and reports whether it had to.
func (h *handle) linger(name string, n *inode) bool {
	at := h.at(name)
	if !h.remote() || !h.fs.isHeld(at, n) {
		return false
	}
	if h.fs.Personality == NFS {
		for h.inode.entries[at.name] != 0 {
			h.fs.lastHidden++
			at.name = fmt.Sprintf(".nfs%016x%08x", n.number, h.fs.lastHidden)
		}
		h.fs.bind(h.m.stamp(), []binding{{at.dir, at.name, n.serial}, {at.dir, name, 0}})
		h.fs.moved(n, h.at(name), at)
	}
	h.fs.doomed = append(h.fs.doomed, doom{at, n.serial})
	return true
}

// moved lets the handles of n follow a rename.
func (fs *fileSystem) moved(n *inode, from, to place) {
	for _, h := range fs.remoteHandles {
		if h.inode == n && h.place == from {
			h.place = to
		}
	}
}

// reap removes the doomed names that nothing holds any longer.
func (fs *fileSystem) reap(now func() hdd.Time) {
	fs.doomed = slices.DeleteFunc(fs.doomed, func(d doom) bool {
		dir := fs.inodes[d.dir]
		if dir == nil || dir.entries[d.name] != d.inode { // an outsider came first
			return true
		}
		if fs.isHeld(d.place, fs.inodes[d.inode]) {
			return false
		}
		fs.bind(now(), []binding{{d.dir, d.name, 0}})
		return true
	})
}

// openBelow reports whether the server has a file or a listing open somewhere under dir.
func (fs *fileSystem) openBelow(dir *inode) bool {
	return dir.isDir() && slices.ContainsFunc(fs.remoteHandles, func(h *handle) bool {
		return (h.holds() || h.listed) && h.inode.links > 0 && fs.contains(dir, fs.inodes[h.place.dir])
	})
}

// makeWay deals with open handles before n is renamed from name to newName, which denotes old or nothing.
func (h *handle) makeWay(name string, n *inode, to *handle, newName string, old *inode) error {
	if err := h.busy(name, n); err != nil {
		return err
	}
	barred := h.onSMB() && h.fs.openBelow(n)
	if old != nil {
		if err := to.busy(newName, old); err != nil && !h.onSMB() {
			return err
		} else if err != nil {
			return syscall.EACCES
		}
		// The SMB client answers a refusal by removing the target, and is then refused again.
		if to.linger(newName, old) {
			barred = h.onSMB()
		} else if barred {
			to.unbind(newName)
		}
	}
	if barred {
		return syscall.EACCES
	}
	return nil
}

// reach is the error of a call on a handle whose file has lost its last name.
func (h *handle) reach(op string, need hdd.Access) error {
	switch n := h.inode; {
	case !h.remote() || n.links > 0:
	case op == "Statfs", op == "Sync" && n.isDir(): // neither asks about the file
	case h.fs.Personality == NFS:
		unnoticed := need != hdd.ForPath || op == "Stat" && !h.fs.FreshStats
		if n.removedOutside && (n.isDir() || !h.fs.QuietRemovals || !unnoticed) {
			return syscall.ESTALE
		}
	case h.holds():
		if op == "SetTimes" {
			return syscall.ENOENT
		}
	default:
		return h.retarget()
	}
	return nil
}

// retarget turns an SMB handle that is no more than a name to the file that has the name now.
func (h *handle) retarget() error {
	dir := h.fs.inodes[h.place.dir]
	if dir == nil || h.inode.isDir() {
		return syscall.ENOENT
	}
	successor := h.fs.inodes[dir.entries[h.place.name]]
	if successor == nil {
		return syscall.ENOENT
	}
	h.inode.handles--
	h.fs.release(h.inode)
	h.inode = successor
	successor.handles++
	return nil
}

// letGo tells the server that the handle is closed.
func (h *handle) letGo() {
	h.fs.remoteHandles = slices.DeleteFunc(h.fs.remoteHandles, func(other *handle) bool { return other == h })
	if h.onSMB() && h.holds() {
		h.closeTimes()
	}
	h.fs.reap(h.m.stamp)
}

// disconnected returns a copy in which the server has closed all that the client had open.
// An NFS client removes its own hidden names, which it cannot do without power.
func (fs *fileSystem) disconnected(now hdd.Time, powerCut bool) *fileSystem {
	c := fs.clone()
	if powerCut && c.Personality == NFS {
		c.doomed = nil
	}
	for _, n := range c.inodes {
		n.disconnect(now)
	}
	c.reap(func() hdd.Time { return now })
	return c
}
