package volume

import (
	"errors"
	"slices"
	"syscall"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
)

// departure is a file that is about to lose a name, to unlink, rmdir or a rename over it.
type departure struct {
	link
	inode *inode
	// last is set if the file has no other name.
	last bool
}

// depart looks up the name and keeps its file open, since an application may still be using it.
func (v *Volume) depart(l link) (*departure, error) {
	in, attr, err := v.lookup(l)
	if err != nil {
		return nil, err
	}
	d := &departure{l, in, in.isDir() || attr.Nlink <= 1 && !in.hasOtherName(l)}
	if err := d.serveUnmetLinks(); err != nil {
		v.release(in)
		return nil, err
	}
	accesses := []hdd.Access{hdd.ForWrite, hdd.ForRead, hdd.ForPath}
	if in.file == nil {
		accesses = accesses[2:]
	}
	v.mu.Lock()
	in.leaving++
	needed := len(in.links) == 1 && in.refs > 1
	v.mu.Unlock()
	for _, access := range accesses {
		if !needed {
			break
		}
		// A file that cannot be opened for so much cannot be in use for so much either.
		if _, err = in.Acquire(access); err == nil {
			v.descriptors.Hold(&in.descriptor, true)
			in.Release()
			break
		} else if !refused(err) {
			d.end()
			return nil, err
		}
	}
	return d, nil
}

// serveUnmetLinks writes back a file that only seems to lose its last name, as any may on sshfs.
func (d *departure) serveUnmetLinks() error {
	in := d.inode
	if !d.last || !in.vague || in.file == nil || in.ours.Load() || in.counted.Load() || !in.file.Pending() {
		return nil
	}
	err := in.file.Flush()
	// For these, removing the file is the cure.
	incurable := []error{syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG, blockcache.ErrStale, blockcache.ErrCorrupt}
	if refused(err) || slices.ContainsFunc(incurable, func(e error) bool { return errors.Is(err, e) }) {
		return nil
	}
	return err
}

// hasOtherName stands in for the link count, which sshfs always gives as 1.
func (in *inode) hasOtherName(than link) bool {
	return in.vague && !in.counted.Load() && slices.ContainsFunc(in.knownLinks(), func(l link) bool {
		if l == than {
			return false
		}
		attr, err := l.stat()
		return err == nil && in.is(attr) || err != nil && !absent(err)
	})
}

// refused reports an error that comes from the file itself, and not from a passing state of the disk.
func refused(err error) bool {
	return errors.Is(err, syscall.EACCES) || errors.Is(err, syscall.EPERM) || errors.Is(err, syscall.ETXTBSY)
}

// made updates the tree once backing has the change. The caller holds Volume.mu.
func (d *departure) made(dead *[]*inode) {
	v, in := d.inode.volume, d.inode
	v.unbind(d.link, dead)
	if d.last {
		in.unlinked = true
		v.retire(in, dead)
	}
}

func (d *departure) end() {
	v, in := d.inode.volume, d.inode
	v.mu.Lock()
	in.leaving--
	named := len(in.links) > 0
	v.mu.Unlock()
	if named {
		v.descriptors.Hold(&in.descriptor, false)
	}
	if named && in.vague && !d.last {
		// sshfs keeps a removed name as .fuse_hidden for as long as a handle that was opened by it.
		v.descriptors.Refresh(&in.descriptor)
	}
	v.release(in)
}

// strands reports that the file lives on under names that we do not know, so recovery could not find it.
func (d *departure) strands() bool {
	v := d.inode.volume
	v.mu.Lock()
	defer v.mu.Unlock()
	return d.inode.file != nil && !d.last && len(d.inode.links) <= 1
}

// statForTouch gives the zero Attr if it cannot do better. The cache then merely drops the file's clean blocks.
func (in *inode) statForTouch() hdd.Attr {
	if in == nil || in.file == nil {
		return hdd.Attr{}
	}
	attr, _ := in.stat()
	return attr
}

// Unlink removes a name of anything but a directory.
func (v *Volume) Unlink(dir *Node, name string) error {
	return v.remove(link{dir.inode, name}, hdd.Handle.Unlink, false)
}

// Rmdir removes an empty directory.
func (v *Volume) Rmdir(dir *Node, name string) error {
	return v.remove(link{dir.inode, name}, hdd.Handle.Rmdir, true)
}

func (v *Volume) remove(l link, call func(hdd.Handle, string) error, wantDir bool) error {
	unlock, err := v.lockEntries(l.dir)
	if err != nil {
		return err
	}
	defer unlock()
	d, err := v.depart(l)
	if err != nil {
		return err
	}
	defer d.end()
	in := d.inode
	if in.isDir() && !wantDir {
		return syscall.EISDIR
	} else if !in.isDir() && wantDir {
		return syscall.ENOTDIR
	}
	apply := func() error {
		return in.touch(func() (hdd.Attr, error) {
			if err := l.dir.use(hdd.ForPath, func(h hdd.Handle) error { return call(h, l.name) }); err != nil {
				return hdd.Attr{}, err
			}
			v.update(d.made)
			if d.last {
				return hdd.Attr{}, nil
			}
			return in.statForTouch(), nil
		})
	}
	if path, ok := v.pathOf(l); ok && v.journaling && in.file != nil && !in.vague {
		if err = v.removeLogged(d, path, apply); !errors.Is(err, errNotLoggable) {
			return err
		}
	}
	change := unloggedChange{reason: reasonFor(in), leaving: d, dirs: []*inode{l.dir}, apply: apply}
	if in.file != nil {
		change.affected = []*inode{in}
	}
	if err = v.makeChange(change); err == nil && in.isDir() {
		v.pinDirectory(in.identity, false)
	}
	return err
}

func (v *Volume) removeLogged(d *departure, path string, apply func() error) error {
	in := d.inode
	if d.strands() {
		in.gate.Lock()
		defer in.gate.Unlock()
		if err := v.flushPending(in); err != nil {
			return err
		}
	}
	return v.logged([]edit{{inode: in, lose: path, last: d.last}}, []*inode{d.dir}, apply)
}

// flushPending leaves nothing of a file that recovery would have to find. The caller holds its gate.
func (v *Volume) flushPending(in *inode) error {
	if !in.file.Pending() {
		return nil
	}
	return in.file.Flush()
}
