package volume

import (
	"errors"
	"slices"
	"syscall"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
)

// This file opens an inode in backing, and finds out whether it is still there.

// Acquire returns an open handle of the inode. Release must follow.
func (in *inode) Acquire(access hdd.Access) (hdd.Handle, error) {
	v := in.volume
	if in == v.root {
		return v.opts.Disk.Root(), nil
	}
	if h := v.descriptors.Cached(&in.descriptor, access); h != nil {
		return h, nil
	}
	v.moving.RLock()
	defer v.moving.RUnlock()
	return in.acquireUnmoved(access)
}

func (in *inode) acquireUnmoved(access hdd.Access) (hdd.Handle, error) {
	if in == in.volume.root {
		return in.volume.opts.Disk.Root(), nil
	}
	h, err := in.volume.descriptors.Acquire(&in.descriptor, access, in.open)
	if errors.Is(err, hdd.ErrGone) && in.volume.isUnlinked(in) {
		return nil, blockcache.ErrRemoved
	}
	return h, err
}

// Release ends a use of the handle.
func (in *inode) Release() {
	if in != in.volume.root {
		in.volume.descriptors.Release(&in.descriptor)
	}
}

func (in *inode) use(access hdd.Access, do func(h hdd.Handle) error) error {
	h, err := in.Acquire(access)
	if err != nil {
		return err
	}
	defer in.Release()
	if err = do(h); errors.Is(err, syscall.ESTALE) {
		in.volume.descriptors.Refresh(&in.descriptor)
	}
	return err
}

// doubts reports whether an error from a descriptor may mean that the file is gone. NFS says ESTALE, and
// SMB ENOENT. But a server in trouble says so too, so only the file's names can settle it.
func doubts(err error) bool {
	return !errors.Is(err, hdd.ErrGone) && (errors.Is(err, syscall.ESTALE) || errors.Is(err, syscall.ENOENT))
}

// eachName calls try with each known name until one still denotes the inode. The caller holds Volume.moving.
func (in *inode) eachName(try func(dir hdd.Handle, name string) (hdd.Attr, error)) (hdd.Attr, error) {
	for _, l := range in.knownLinks() {
		if attr, err := l.tryUnmoved(try); err == nil && in.is(attr) {
			return attr, nil
		} else if err != nil && !absent(err) {
			return hdd.Attr{}, err
		}
	}
	switch {
	case !in.volume.isUnlinked(in):
		in.volume.contradicted(in)
		return hdd.Attr{}, hdd.ErrGone
	case in.isDir():
		return hdd.Attr{}, syscall.ENOENT
	}
	return hdd.Attr{}, blockcache.ErrRemoved
}

// tryUnmoved calls try with the name. The caller holds Volume.moving.
func (l link) tryUnmoved(try func(dir hdd.Handle, name string) (hdd.Attr, error)) (hdd.Attr, error) {
	for again := false; ; again = true {
		dir, err := l.dir.acquireUnmoved(hdd.ForPath)
		if err != nil {
			return hdd.Attr{}, err
		}
		attr, err := try(dir, l.name)
		l.dir.Release()
		if again || !errors.Is(err, syscall.ESTALE) {
			return attr, err
		}
		// Opening the directory by its own name shows whether it is gone.
		l.dir.volume.descriptors.Refresh(&l.dir.descriptor)
	}
}

// absent reports whether an error means that a name does not lead to the kind of file that was asked for.
func absent(err error) bool {
	var errno syscall.Errno
	return errors.Is(err, hdd.ErrGone) || errors.Is(err, blockcache.ErrRemoved) || errors.As(err, &errno) &&
		slices.Contains([]syscall.Errno{syscall.ENOENT, syscall.ENOTDIR, syscall.ELOOP, syscall.EISDIR, syscall.ENXIO}, errno)
}

func (in *inode) open(access hdd.Access) (hdd.Handle, error) {
	var h hdd.Handle
	discard := func() {
		if h != nil {
			_ = h.Close() // nothing was written
		}
	}
	_, err := in.eachName(func(dir hdd.Handle, name string) (hdd.Attr, error) {
		discard()
		opened, err := dir.Open(name, access)
		if h = nil; err != nil {
			return hdd.Attr{}, err
		}
		h = opened
		return h.Stat()
	})
	if err != nil {
		discard()
		return nil, err
	}
	return h, nil
}

// stat opens nothing that is not open already.
func (in *inode) stat() (hdd.Attr, error) {
	v := in.volume
	if in == v.root {
		return v.opts.Disk.Root().Stat()
	}
	v.moving.RLock()
	defer v.moving.RUnlock()
	if h := v.descriptors.Cached(&in.descriptor, hdd.ForPath); h != nil {
		attr, err := h.Stat()
		if in.Release(); !doubts(err) {
			return attr, err
		}
		v.descriptors.Refresh(&in.descriptor)
	}
	return in.eachName(hdd.Handle.StatAt)
}

// statByName asks the inode's names, and no descriptor.
func (in *inode) statByName() (hdd.Attr, error) {
	in.volume.moving.RLock()
	defer in.volume.moving.RUnlock()
	return in.eachName(hdd.Handle.StatAt)
}

// Stat is the engine's look at the file.
func (in *inode) Stat(h hdd.Handle) (hdd.Attr, error) {
	v := in.volume
	v.mu.Lock()
	ours := in.leaving > 0 || in.unlinked
	v.mu.Unlock()
	// On SMB a descriptor shows nothing of a removal, and goes on taking writes.
	if !ours && in.quirks.Has(hdd.OpenBarsRename) {
		return in.statByName()
	}
	attr, err := h.Stat()
	if doubts(err) {
		v.descriptors.Refresh(&in.descriptor)
		if _, byName := in.statByName(); absent(byName) {
			err = byName
		}
	}
	if err != nil || attr.Nlink > 0 {
		return attr, err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if in.leaving == 0 && !in.unlinked {
		return attr, hdd.ErrGone
	}
	return attr, nil
}
