package volume

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
)

// departure is a file that is about to lose a name, to unlink, rmdir or a rename over it.
type departure struct {
	link
	inode *inode
	// last is set if the file has no other name.
	last bool
	// replaced is set if another file takes the name.
	replaced bool
	// held is set if the file is kept open for a program, and preserved if it was read into the cache instead.
	held, preserved bool
}

// depart looks up the name, and keeps its file open if an application may still be using it.
func (v *Volume) depart(l link, replaced bool) (*departure, error) {
	in, attr, err := v.lookup(l)
	if err != nil {
		return nil, err
	}
	d := &departure{link: l, inode: in, replaced: replaced, last: in.isDir() || attr.Nlink <= 1 && !in.hasOtherName(l)}
	if err := d.serveUnmetLinks(); err != nil {
		v.release(in)
		return nil, err
	}
	v.mu.Lock()
	in.leaving++
	v.mu.Unlock()
	v.awaitEmptied(in)
	if err := d.keep(); err != nil {
		d.end()
		return nil, err
	}
	return d, nil
}

// keep sees to it that a program can go on using the file. It is called again just before the removal, for one that has come since.
func (d *departure) keep() error {
	if d == nil || d.held || d.preserved {
		return nil
	}
	v, in := d.inode.volume, d.inode
	v.mu.Lock()
	needed := len(in.links) == 1 && in.mayBeOpen()
	v.mu.Unlock()
	if !needed {
		return nil
	} else if d.replaced && in.quirks.Has(hdd.OpenBarsRename) {
		d.preserve()
		return nil
	}
	accesses := []hdd.Access{hdd.ForWrite, hdd.ForRead, hdd.ForPath}
	if in.file == nil {
		accesses = accesses[2:]
	}
	for _, access := range accesses {
		// A file that cannot be opened for so much cannot be in use for so much either.
		if _, err := in.Acquire(access); err == nil {
			v.descriptors.Hold(&in.descriptor, true)
			in.Release()
			d.held = true
			break
		} else if !refused(err) {
			return err
		}
	}
	return nil
}

// preserve reads a file that cannot stay open into the cache, if it is small enough. Its readers get ESTALE for what is not there.
func (d *departure) preserve() {
	v, file := d.inode.volume, d.inode.file
	if d.preserved = true; file != nil && file.Status().Size <= int64(v.Layout().Capacity)*blockBytes/8 {
		_ = file.Warm(context.Background(), func(int64) {})
	}
}

// inTheWay returns the inode if the removal needs it closed.
func (d *departure) inTheWay() []*inode {
	if d == nil || d.held || !d.inode.quirks.Has(hdd.OpenKeepsName) {
		return nil
	}
	return []*inode{d.inode}
}

// serveUnmetLinks writes back a file that we could not reach afterwards, and that may live on under names that we have not met.
// On sshfs any file may. On NFS and SMB one that does cannot stay open.
func (d *departure) serveUnmetLinks() error {
	in := d.inode
	mayLiveOn := d.last && in.pathKeyed && !in.ours.Load() && !in.counted.Load()
	if in.file == nil || !mayLiveOn && (!in.quirks.Has(hdd.OpenKeepsName) || !d.strands()) || !in.file.Status().Pending {
		return nil
	}
	err := in.flush()
	// For these, removing the file is the cure.
	incurable := []error{syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG, blockcache.ErrStale, blockcache.ErrCorrupt}
	if refused(err) || slices.ContainsFunc(incurable, func(e error) bool { return errors.Is(err, e) }) {
		return nil
	}
	return err
}

// hasOtherName stands in for the link count, which sshfs always gives as 1.
func (in *inode) hasOtherName(than link) bool {
	return in.pathKeyed && !in.counted.Load() && slices.ContainsFunc(in.knownLinks(), func(l link) bool {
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
		in.unlinked, in.kept = true, d.held || d.preserved
		v.retire(in, dead)
	}
	if d.held && in.file != nil && (in.pathKeyed || in.quirks.Has(hdd.OpenKeepsName)) {
		v.ghosts, d.dir.known.written = append(v.ghosts, ghost{d.link, in}), true
	}
}

func (d *departure) end() {
	v, in := d.inode.volume, d.inode
	v.mu.Lock()
	in.leaving--
	named, unused := len(in.links) > 0, in.unlinked && !in.mayBeOpen()
	v.mu.Unlock()
	if unused {
		v.letGo(in)
	}
	if named {
		v.descriptors.Hold(&in.descriptor, false)
	}
	if named && in.pathKeyed && !d.last {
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
	l = v.spelt(l)
	d, err := v.depart(l, false)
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
	return (&change{names: []link{l}, subjects: []*inode{in}}).make(v, func() error { return v.removeName(d, call) })
}

func (v *Volume) removeName(d *departure, call func(hdd.Handle, string) error) (err error) {
	in, l := d.inode, d.link
	apply := func() error {
		return onceClosed(func(patience time.Duration) error { return d.remove(call, patience) })
	}
	if path, ok := v.pathOf(l); ok && v.journaling && in.file != nil && !in.pathKeyed {
		if err = v.removeLogged(d, path, apply); !errors.Is(err, errNotLoggable) {
			return err
		}
	}
	unlogged := unloggedChange{reason: reasonFor(in), leaving: d, dirs: []*inode{l.dir}, apply: apply}
	if in.file != nil {
		unlogged.affected = []*inode{in}
	}
	if err = v.makeChange(unlogged); err == nil && in.isDir() {
		v.pinDirectory(in.identity, false)
	}
	return err
}

// remove takes the name away in backing.
func (d *departure) remove(call func(hdd.Handle, string) error, patience time.Duration) error {
	v, in := d.inode.volume, d.inode
	if err := d.keep(); err != nil {
		return err
	}
	return in.touch(func() (hdd.Attr, error) {
		err := d.dir.use(hdd.ForPath, func(dir hdd.Handle) error {
			unbar, err := v.bar(d.inTheWay(), patience)
			if err != nil {
				return err
			}
			defer unbar()
			if err = call(dir, d.name); err == nil {
				v.update(d.made)
			}
			return err
		})
		if err != nil || d.last {
			return hdd.Attr{}, err
		}
		return in.statForTouch(), nil
	})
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

// flushPending leaves nothing of a file that recovery would have to find: no data, mode or owner. The caller holds its gate.
func (v *Volume) flushPending(in *inode) error {
	if in.file.Status().Pending {
		if err := in.flush(); err != nil {
			return err
		}
	}
	v.journal.mu.Lock()
	owesAttrs := in.record != nil && in.record.is(flagAttrs)
	v.journal.mu.Unlock()
	if owesAttrs {
		return v.checkpoint()
	}
	return nil
}
