package volume

import (
	"errors"
	"slices"
	"syscall"

	"github.com/hybridfs/hybridfs/hdd"
)

// This file holds the steps of recovery that change backing. Each acts only on
// a name that was just seen to denote a file of the notes, or nothing.

// spare returns a name that the file has but should not.
func (f *foundFile) spare() (string, bool) {
	i := slices.IndexFunc(f.at, func(path string) bool { return !slices.Contains(f.wants, path) })
	if i < 0 {
		return "", false
	}
	return f.at[i], true
}

func (f *foundFile) complete() bool {
	return !slices.ContainsFunc(f.wants, func(path string) bool { return !slices.Contains(f.at, path) })
}

// place gives the file each name that it should have.
func (r *recovery) place(f *foundFile) error {
	if !f.is(flagMoved) {
		return nil
	}
	for _, want := range f.wants {
		if slices.Contains(f.at, want) || len(f.at) == 0 && !f.is(flagCreated) {
			continue
		}
		if err := r.placeAt(f, want); err != nil && !impossible(err) {
			return err
		} else if err != nil {
			r.withheld[want] = len(f.at) > 0
			r.log.Warn("a name could not be restored", "file", want, "error", err)
		}
	}
	return nil
}

// impossible reports an error that backing would give every time, so the change was never made before the crash either.
func impossible(err error) bool {
	return refused(err) || errors.Is(err, syscall.EXDEV) || errors.Is(err, syscall.EMLINK) ||
		errors.Is(err, syscall.EBUSY) || errors.Is(err, syscall.ENAMETOOLONG) || errors.Is(err, syscall.EINVAL) || errors.Is(err, syscall.EOPNOTSUPP)
}

func (r *recovery) placeAt(f *foundFile, want string) error {
	l, attr, taken, err := r.stat(want)
	if taken {
		err = r.respell(want, l, attr)
	}
	if err != nil || l.dir == nil {
		return err
	}
	owner := r.owners[want]
	switch {
	case f.is(flagVolatile):
		// The directory at that path may be an earlier one, whose removal the disk lost.
		return nil
	case !taken:
	case owner == nil && len(f.at) == 0 && attr.IsRegular() && attr.Size == 0:
		// An earlier recovery made it, or the disk is ahead by a creation. Either way it has nothing to lose.
		f.identity, f.remade = attr.ID, true
		return r.find(f)
	case owner == nil || !owner.is(flagMoved) || slices.Contains(owner.wants, want):
		f.differs = f.differs || owner == nil
		return nil
	case !owner.complete():
		if taken, err = false, r.move(owner, want, owner.parking(want)); err != nil {
			return err
		}
	}
	if from, ok := f.spare(); ok {
		return r.move(f, from, want)
	}
	if taken {
		if err := r.unlink(want); err != nil {
			return err
		}
	}
	if len(f.at) > 0 {
		err = r.between(f.at[0], want, func(from hdd.Handle, name string, to hdd.Handle, newName string) error {
			return from.Link(name, to, newName)
		})
	} else {
		err = r.create(f, l)
	}
	if err == nil {
		f.at, r.owners[want] = append(f.at, want), f
		r.replayed++
	}
	return err
}

func (r *recovery) create(f *foundFile, l link) error {
	return l.dir.use(hdd.ForPath, func(dir hdd.Handle) error {
		h, err := dir.Create(l.name, f.mode)
		if err != nil {
			return err
		}
		f.attr, err = h.Stat()
		f.identity, f.remade = f.attr.ID, true
		return errors.Join(err, h.Close())
	})
}

func (r *recovery) between(from, to string, call func(from hdd.Handle, name string, to hdd.Handle, newName string) error) error {
	source, err := r.link(from)
	if err != nil {
		return err
	}
	target, err := r.link(to)
	if err != nil {
		return err
	}
	return source.dir.use(hdd.ForPath, func(sourceDir hdd.Handle) error {
		return target.dir.use(hdd.ForPath, func(targetDir hdd.Handle) error {
			return call(sourceDir, source.name, targetDir, target.name)
		})
	})
}

// move renames the file, over whatever is there.
func (r *recovery) move(f *foundFile, from, to string) error {
	err := r.between(from, to, func(from hdd.Handle, name string, to hdd.Handle, newName string) error {
		return from.Rename(name, to, newName, 0)
	})
	if err == nil {
		r.disown(from)
		r.disown(to)
		f.at, r.owners[to] = append(f.at, to), f
		r.replayed++
	}
	return err
}

func (r *recovery) unlink(path string) error {
	l, err := r.link(path)
	if err == nil {
		err = l.dir.use(hdd.ForPath, func(dir hdd.Handle) error { return dir.Unlink(l.name) })
	}
	if err == nil {
		r.disown(path)
		r.replayed++
	}
	return err
}

func (r *recovery) disown(path string) {
	if owner := r.owners[path]; owner != nil {
		owner.at = slices.DeleteFunc(owner.at, func(p string) bool { return p == path })
		delete(r.owners, path)
	}
}

// clear takes away the names that the file should not have, unless it lacks one that it should.
func (r *recovery) clear(f *foundFile) error {
	if !f.is(flagMoved) {
		return nil
	}
	for _, path := range slices.Clone(f.at) {
		switch {
		case slices.Contains(f.wants, path), r.withheld[path] && f.is(flagYields):
		case f.complete():
			if err := r.unlink(path); err != nil && !impossible(err) {
				return err
			}
		default:
			r.log.Warn("a rename could not be restored", "file", f.anyPath(), "left_at", path)
		}
	}
	return nil
}

func (r *recovery) restoreAttrs(f *foundFile) error {
	if len(f.at) == 0 || f.foreign || !f.is(flagAttrs|flagCreated) {
		return nil
	}
	l, attr, found, err := r.stat(f.at[0])
	if !found || !f.remade && attr.UID == f.uid && attr.GID == f.gid && attr.Mode&0o7777 == f.mode {
		return err
	}
	return l.dir.use(hdd.ForPath, func(dir hdd.Handle) error {
		h, err := dir.Open(l.name, hdd.ForRead)
		if impossible(err) {
			r.log.Warn("mode and owner could not be restored", "file", f.at[0], "error", err)
			return nil
		} else if err != nil {
			return err
		}
		if attr.UID != f.uid || attr.GID != f.gid {
			err = h.Chown(int(f.uid), int(f.gid))
		}
		if err == nil || impossible(err) {
			err = h.Chmod(f.mode)
		}
		if err == nil && f.remade {
			err = h.SetTimes(nil, &f.mtime)
		}
		if impossible(err) {
			err = nil
		}
		// On the root's file system, one sync at the end covers all.
		if err == nil && attr.ID.Volume != 0 {
			err = h.Sync()
		}
		return errors.Join(err, h.Close())
	})
}
