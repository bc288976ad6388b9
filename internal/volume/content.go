package volume

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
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
	done, err := n.inode.file.Read(p, off)
	if err == nil && done < len(p) && v.hidesShrinking(n, off+int64(done)) {
		return 0, blockcache.ErrEdited
	}
	return done, err
}

// Write stores p at off, and sets the modification time.
func (v *Volume) Write(n *Node, p []byte, off int64) (int, error) { return v.write(n, p, off, 0) }

// WriteKeepingTimes is Write for a caller that sets the modification time itself, before or after.
func (v *Volume) WriteKeepingTimes(n *Node, p []byte, off int64) (int, error) {
	return v.write(n, p, off, blockcache.KeepMtime)
}

func (v *Volume) write(n *Node, p []byte, off int64, how blockcache.WriteFlags) (done int, err error) {
	err = v.modifyContent(n, int64(len(p)), how, func(flags blockcache.WriteFlags) error {
		if n.inode.quirks.Has(hdd.AppendOnly) {
			how = blockcache.Direct // backing alone can tell an append, and sets the time
		}
		if done, err = n.inode.file.Write(p, off, flags|how); errors.Is(err, blockcache.ErrEdited) && v.kernel.Load().KeepsCopies && v.onlyAppends(n, p, off) {
			done, err = n.inode.file.Write(p, off, flags&^blockcache.FromCopy|how)
		}
		return err
	})
	switch keepsCopies := v.kernel.Load().KeepsCopies; {
	case keepsCopies && conflicts(err):
		v.saveStray(n, p, off)
	case keepsCopies && (refused(err) || errors.Is(err, syscall.EROFS) || errors.Is(err, syscall.EDQUOT)) && !n.refused.Swap(true):
		v.log.Warn("backing refuses a write; the kernel may tell the program no more than EIO", "file", n.inode.Name(), "error", err)
	}
	if done > 0 {
		v.grown(n, off+int64(done))
	}
	return done, err
}

// Append is Write for a caller that takes off for the end of the file, which someone else may have moved.
// The caller keeps other changes to the file out.
func (v *Volume) Append(n *Node, p []byte, off int64) (int, error) {
	pass := v.loader.enter()
	attr, err := v.attrOf(n.inode)
	if _, changes := n.inode.show(attr.Attr); changes > 0 {
		off = attr.Size
	}
	if pass.leave(); err != nil {
		return 0, err
	}
	return v.write(n, p, off, 0)
}

// Allocate takes the modes of fallocate.
func (v *Volume) Allocate(n *Node, mode uint32, off, length int64) error {
	return v.allocate(n, mode, off, length, 0)
}

// AllocateKeepingTimes is to Allocate as WriteKeepingTimes is to Write.
func (v *Volume) AllocateKeepingTimes(n *Node, mode uint32, off, length int64) error {
	return v.allocate(n, mode, off, length, blockcache.KeepMtime)
}

func (v *Volume) allocate(n *Node, mode uint32, off, length int64, how blockcache.WriteFlags) error {
	defer v.space.expire()
	takes := length
	if mode&unix.FALLOC_FL_PUNCH_HOLE != 0 {
		takes = 0
	}
	err := v.modifyContent(n, takes, how, func(flags blockcache.WriteFlags) error {
		return n.inode.file.Allocate(mode, off, length, flags|how)
	})
	if err == nil && mode&unix.FALLOC_FL_KEEP_SIZE == 0 {
		v.grown(n, off+length)
	}
	return err
}

// Find is lseek with SEEK_DATA or SEEK_HOLE.
func (v *Volume) Find(n *Node, off int64, whence int) (int64, error) {
	defer v.loader.enter().leave()
	if err := n.inode.regular(); err != nil {
		return 0, err
	}
	in := n.inode
	if !v.isMissing() && !v.needsNoSearch(in) {
		return in.file.Find(off, whence)
	}
	// To call a hole data is always allowed.
	size := in.file.Status().Size
	if off < 0 || off >= size {
		return 0, syscall.ENXIO
	} else if whence == unix.SEEK_DATA {
		return off, nil
	}
	return size, nil
}

// needsNoSearch reports a file whose holes are not worth waking backing for: it is known to have none, or it is all cached.
func (v *Volume) needsNoSearch(in *inode) bool {
	const sectorBytes = 512
	v.mu.Lock()
	_, unsettled := v.changes.inodes[in]
	seen, trusted := in.lastSeen, v.opts.trusting() && !unsettled && in.current()
	v.mu.Unlock()
	return trusted && (seen.Sectors >= (seen.Size+sectorBytes-1)/sectorBytes || in.file.Counters().CachedBytes >= uint64(seen.Size))
}

// modifyContent is modify for a caller that has no pass yet.
func (v *Volume) modifyContent(n *Node, bytes int64, how blockcache.WriteFlags, apply func(flags blockcache.WriteFlags) error) error {
	p, err := v.enterToWrite(n.inode)
	if err != nil {
		return err
	}
	defer p.leave()
	return v.modify(n, toContent, bytes, how, apply)
}

// target is what a change to a regular file is made to.
type target uint8

const (
	toContent target = iota
	toTimes
)

// modify runs a change to a regular file that may need so many bytes of backing. how says whether the caller sets the times.
func (v *Volume) modify(n *Node, what target, bytes int64, how blockcache.WriteFlags, apply func(flags blockcache.WriteFlags) error) error {
	in := n.inode
	if err := in.regular(); err != nil {
		return err
	}
	fromCopy, err := v.fromCopy(n)
	if err != nil {
		return err
	}
	c := change{subjects: []*inode{in}, what: ofContent}
	if how&blockcache.KeepMtime != 0 {
		c.what = ofTimedContent
	}
	if err := c.begin(v); err != nil {
		return err
	}
	flags, err := v.admit(in, what)
	if err != nil {
		c.release()
		return err
	}
	defer c.end(nil) //nolint:errcheck // a write that fails may have been made in part
	defer in.gate.RUnlock()
	if v.opts.Cache.WritePolicy.Absorbs() {
		fits, done := v.claimQuota(in, bytes)
		defer done()
		if !v.claimSpace(in, bytes) || !fits {
			flags |= blockcache.Direct
		}
	}
	if what == toContent {
		flags |= fromCopy
	}
	return apply(flags)
}
