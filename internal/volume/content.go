package volume

import (
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/blockcache"
)

func (in *inode) regular() error {
	if in.isDir() {
		return syscall.EISDIR
	} else if in.file == nil {
		return syscall.EINVAL
	}
	return nil
}

// Read fills p from off on. It is short only at the end of the file.
func (v *Volume) Read(n *Node, p []byte, off int64) (int, error) {
	defer v.loader.enter().leave()
	if err := n.inode.regular(); err != nil {
		return 0, err
	} else if off < 0 {
		return 0, syscall.EINVAL
	}
	return n.inode.file.Read(p, off)
}

// Write stores p at off, and sets the modification time.
func (v *Volume) Write(n *Node, p []byte, off int64) (int, error) { return v.write(n.inode, p, off, 0) }

// WriteKeepingTimes is Write for a caller that sets the modification time itself, before or after.
func (v *Volume) WriteKeepingTimes(n *Node, p []byte, off int64) (int, error) {
	return v.write(n.inode, p, off, blockcache.KeepMtime)
}

func (v *Volume) write(in *inode, p []byte, off int64, how blockcache.WriteFlags) (n int, err error) {
	err = v.modifyContent(in, int64(len(p)), func(flags blockcache.WriteFlags) error {
		n, err = in.file.Write(p, off, flags|how)
		return err
	})
	return n, err
}

// Allocate takes the modes of fallocate.
func (v *Volume) Allocate(n *Node, mode uint32, off, length int64) error {
	return v.allocate(n.inode, mode, off, length, 0)
}

// AllocateKeepingTimes is to Allocate as WriteKeepingTimes is to Write.
func (v *Volume) AllocateKeepingTimes(n *Node, mode uint32, off, length int64) error {
	return v.allocate(n.inode, mode, off, length, blockcache.KeepMtime)
}

func (v *Volume) allocate(in *inode, mode uint32, off, length int64, how blockcache.WriteFlags) error {
	defer v.space.expire()
	takes := length
	if mode&unix.FALLOC_FL_PUNCH_HOLE != 0 {
		takes = 0
	}
	return v.modifyContent(in, takes, func(flags blockcache.WriteFlags) error {
		return in.file.Allocate(mode, off, length, flags|how)
	})
}

// Find is lseek with SEEK_DATA or SEEK_HOLE.
func (v *Volume) Find(n *Node, off int64, whence int) (int64, error) {
	defer v.loader.enter().leave()
	if err := n.inode.regular(); err != nil {
		return 0, err
	}
	return n.inode.file.Find(off, whence)
}

// modifyContent is modify for a caller that has no pass yet.
func (v *Volume) modifyContent(in *inode, bytes int64, change func(flags blockcache.WriteFlags) error) error {
	p, err := v.enterToWrite(in)
	if err != nil {
		return err
	}
	defer p.leave()
	return v.modify(in, bytes, change)
}

// modify runs a change to a regular file that may need so many bytes of backing.
func (v *Volume) modify(in *inode, bytes int64, change func(flags blockcache.WriteFlags) error) error {
	if err := in.regular(); err != nil {
		return err
	}
	flags, err := v.admit(in)
	if err != nil {
		return err
	}
	defer in.gate.RUnlock()
	if v.opts.Cache.WritePolicy.Absorbs() {
		if !v.claimSpace(in, bytes) {
			flags |= blockcache.Direct
		}
	}
	return change(flags)
}
