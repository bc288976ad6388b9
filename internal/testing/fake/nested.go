package fake

import (
	"errors"
	"syscall"

	"github.com/hybridfs/hybridfs/hdd"
)

// Nest makes an empty directory the root of another file system, with a Volume of its own.
// On NFS it is a child export, which the client mounts only once it opens the directory for
// reading or looks inside. Until then a stat shows the parent's Volume.
func (m *Machine) Nest(name string) error {
	opened, err := m.OpenPath(name, hdd.ForPath)
	if err != nil {
		return err
	}
	dir, _ := opened.(*handle)
	err = dir.do(Call{}, hdd.ForPath, func() error {
		if dir.inode.serial == rootSerial {
			return syscall.EBUSY
		}
		if err := removable(dir.inode, true); err != nil {
			return err
		}
		dir.inode.volume = dir.inode.serial
		return nil
	})
	return errors.Join(err, dir.Close())
}

func (n *inode) isMountPoint() bool { return n.volume == n.serial }

// enter triggers an automount.
func (h *handle) enter(n *inode) { n.entered = n.entered || h.hooked }

func (h *handle) volumeOf(n *inode) uint64 {
	if h.hooked && h.fs.Personality == NFS && n.isMountPoint() && !n.entered {
		n = h.fs.inodes[n.parent]
	}
	if n.volume == 0 || !h.fs.DriftingVolumes {
		return uint64(n.volume)
	}
	return uint64(n.volume) + h.fs.boots<<32
}
