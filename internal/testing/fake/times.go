package fake

import (
	"slices"
	"time"

	"github.com/hybridfs/hybridfs/hdd"
)

// smbDelay is how long the SMB client puts off a close, and trusts the times that it has.
const smbDelay = time.Second

// smbTimes is the state by which an SMB file's times lag and settle.
type smbTimes struct {
	// owed says that a write has not moved the mtime yet. It will at the next sync, or else at due.
	owed  bool
	due   time.Time // zero while the file is open
	dueAs hdd.Time  // due, by the server's clock
	// pinned says that the mtime was set while the file was open for writing. No write moves it until the close.
	pinned bool
	// The client shows mtime and ctime in place of the server's, while the file is open and until expiry.
	cached       bool
	mtime, ctime hdd.Time
	expiry       time.Time
}

func timeOf(t time.Time) hdd.Time { return hdd.Time{Sec: t.Unix(), Nsec: uint32(t.Nanosecond())} }

// serverTime is what a file gets stamped with when our clock shows t.
func (o Options) serverTime(t time.Time) hdd.Time { return o.StoredTime(timeOf(t.Add(o.ClockOffset))) }

// isOpen reports whether the client has n open for at least that access.
func (fs *fileSystem) isOpen(n *inode, access hdd.Access) bool {
	return slices.ContainsFunc(fs.remoteHandles, func(h *handle) bool { return h.inode == n && h.holds() && h.access >= access })
}

// settle does what was due by now. It comes before every look at the times, and every change of them.
func (n *inode) settle(now time.Time) {
	t := &n.smb
	if t.owed && !t.due.IsZero() && !now.Before(t.due) {
		n.modified(t.dueAs)
		n.syncAttributes()
		t.owed = false
	}
	if !t.expiry.IsZero() && !now.Before(t.expiry) {
		t.cached = false
	}
}

func (n *inode) disconnect(now hdd.Time) {
	if n.settle(n.smb.due); n.smb.owed {
		n.modified(now)
	}
	n.smb = smbTimes{}
}

// times returns the mtime and ctime that a stat through h shows.
func (h *handle) times(n *inode) (mtime, ctime hdd.Time) {
	n.settle(h.m.now)
	a := n.attr()
	switch {
	case h.fs.Personality != SMB:
		return a.mtime, a.ctime
	case h.hooked && n.smb.cached && !h.fs.FreshStats:
		return n.smb.mtime, n.smb.ctime
	}
	return a.mtime, a.mtime
}

func (h *handle) cacheTimes(mtime, ctime hdd.Time) {
	t := &h.inode.smb
	t.cached, t.mtime, t.ctime, t.expiry = true, mtime, ctime, time.Time{}
	if !h.fs.isOpen(h.inode, hdd.ForRead) {
		t.expiry = h.m.now.Add(smbDelay)
	}
}

// wroteTimes moves the times for a write.
func (h *handle) wroteTimes() {
	if !h.onSMB() {
		h.resizedTimes()
		return
	}
	h.cacheTimes(h.times(h.inode))
	t := &h.inode.smb
	h.wrote, t.owed, t.due = true, !t.pinned, time.Time{}
}

// resizedTimes moves the times for a change that the server makes at once.
func (h *handle) resizedTimes() {
	n := h.inode
	n.smb.cached = false
	if !h.hooked || !n.smb.pinned {
		n.modified(h.m.stamp())
	}
}

// syncedTimes lets the server stamp the writes that a sync sends it. The client does not ask for the result.
func (h *handle) syncedTimes() {
	if n := h.inode; h.hooked && n.smb.owed {
		n.modified(h.m.stamp())
		n.smb.owed = false
	}
}

// changedTimes follows a change of attributes. A mtime that is not nil was set by it.
func (h *handle) changedTimes(mtime *hdd.Time) {
	t := &h.inode.smb
	if !h.onSMB() {
		t.cached = false
		return
	}
	shown, _ := h.times(h.inode)
	if mtime != nil {
		shown, t.owed, t.pinned = *mtime, false, h.fs.isOpen(h.inode, hdd.ForWrite)
	}
	h.cacheTimes(shown, timeOf(h.m.now))
}

// closeTimes follows the close of an SMB file.
func (h *handle) closeTimes() {
	t := &h.inode.smb
	if h.wrote {
		now := timeOf(h.m.tick())
		h.cacheTimes(now, now)
	}
	if t.expiry.IsZero() && !h.fs.isOpen(h.inode, hdd.ForRead) {
		t.expiry = h.m.now.Add(smbDelay)
	}
	if h.access == hdd.ForWrite && !h.fs.isOpen(h.inode, hdd.ForWrite) {
		t.pinned, t.due = false, h.m.now.Add(smbDelay)
		t.dueAs = h.fs.serverTime(t.due)
	}
}

// forgetTimes drops what exFAT does not store: each ctime, and the times of the root.
func (fs *fileSystem) forgetTimes(mounted hdd.Time) {
	for _, n := range fs.inodes {
		a := &n.history[0]
		if n.serial == rootSerial {
			a.atime, a.mtime = mounted, mounted
		}
		a.ctime = a.mtime
	}
}
