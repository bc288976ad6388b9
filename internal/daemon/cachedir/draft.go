package cachedir

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/internal/base/sparse"
	"github.com/hybridfs/hybridfs/internal/volume"
)

const (
	draftPrefix = ".hybridfs-draft-"
	// maxMirroredPath leaves room for the store's own path within PATH_MAX, so that every tool can open a copy.
	maxMirroredPath = 2048
)

// draft is a copy that is being written. It is for one goroutine at a time.
type draft struct {
	store Store
	path  string // in backing
	file  *os.File
	// temporary is where the file is until a Keep succeeds, and name is where it is among the copies from then on.
	temporary, name string
}

// Create starts a copy of the file that has a path in backing.
func (s Store) Create(backingPath string) (volume.AsideFile, error) {
	if err := os.Mkdir(path.Join(s.dir, s.work), 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	d := &draft{store: s, path: backingPath}
	err := s.change(func(root *os.Root) (err error) {
		d.file, d.temporary, err = s.newDraft(root)
		return err
	})
	if err != nil {
		return nil, err
	}
	return d, nil
}

func (s Store) newDraft(root *os.Root) (*os.File, string, error) {
	name := path.Join(s.work, draftPrefix+rand.Text())
	file, err := root.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err == nil {
		_ = tryLock(file) // where there are no locks, Sweep takes no draft for abandoned
	}
	return file, name, err
}

func (d *draft) WriteAt(p []byte, off int64) (int, error) { return d.file.WriteAt(p, off) }

func (d *draft) Keep(v volume.Version) (savedAs string, err error) {
	if err := d.file.Truncate(v.Size); err != nil {
		return "", err
	}
	if err := d.file.Sync(); err != nil {
		return "", err
	}
	err = d.store.change(func(root *os.Root) error {
		if d.name != "" {
			if d.inPlace(root) {
				return d.store.describe(root, d.name, d.file, v)
			}
			if err := d.startOver(root, v.Size); err != nil {
				return err
			}
		}
		return d.publish(root, v)
	})
	if err != nil {
		return "", err
	}
	return d.store.pathOf(d.name), nil
}

// inPlace reports whether the copy's name still leads to it.
func (d *draft) inPlace(root *os.Root) bool {
	ours, err := d.file.Stat()
	there, errThere := root.Lstat(path.Join(d.store.copies, d.name))
	return err == nil && errThere == nil && os.SameFile(ours, there)
}

// startOver makes a new draft of a copy that was deleted, or resolved, before its last writes.
func (d *draft) startOver(root *os.Root, size int64) error {
	file, temporary, err := d.store.newDraft(root)
	if err != nil {
		return err
	}
	err = sparse.Copy(file, d.file, sparse.Data(d.file, size), nil)
	if err = errors.Join(err, file.Truncate(size), file.Sync()); err != nil {
		return errors.Join(err, file.Close(), root.Remove(temporary))
	}
	d.file.Close()
	d.file, d.temporary, d.name = file, temporary, ""
	return nil
}

// publish gives the draft its description and then its name. If it fails, it is still a draft.
func (d *draft) publish(root *os.Root, v volume.Version) error {
	s := d.store
	name, err := s.freeName(root, d.path)
	final := path.Join(s.copies, name)
	if err == nil {
		err = s.describe(root, name, d.file, v)
	}
	if err == nil {
		err = root.Rename(d.temporary, final)
	}
	if err == nil {
		if err = syncAbove(root, final); err != nil {
			_ = root.Rename(final, d.temporary)
		}
	}
	if err != nil {
		s.forget(root, name)
		return err
	}
	d.temporary, d.name = "", name
	_ = unix.Flock(int(d.file.Fd()), unix.LOCK_UN)
	return nil
}

// freeName makes the folders for a copy, and returns a name that nothing has: one
// that is taken gets a number. The path comes from a cache that may be damaged, so it
// cannot lead out of the store; one that cannot be mirrored is cut down to its last element.
func (s Store) freeName(root *os.Root, backingPath string) (string, error) {
	if err := root.MkdirAll(s.copies, 0o700); err != nil {
		return "", err
	}
	mirrored := path.Clean("/" + strings.ReplaceAll(backingPath, "\x00", "_"))[1:]
	parent, base := path.Split(mirrored)
	if len(parent) > maxMirroredPath {
		parent = ""
	} else if root.MkdirAll(path.Join(s.copies, parent), 0o700) != nil {
		s.prune(root, mirrored)
		parent = ""
	}
	if base == "" {
		base = "unnamed"
	}
	for n, suffix := 1, ""; ; n, suffix = n+1, fmt.Sprintf(".%d", n) {
		name := path.Join(parent, base[:min(len(base), unix.NAME_MAX-len(suffix))]+suffix)
		if _, err := root.Lstat(path.Join(s.copies, name)); errors.Is(err, fs.ErrNotExist) {
			return name, nil
		} else if err != nil {
			s.prune(root, name)
			return "", err
		}
	}
}

func (d *draft) Close() error {
	err := d.file.Close()
	if d.temporary != "" {
		_ = os.Remove(path.Join(d.store.dir, d.temporary)) // or else Sweep does
	}
	return err
}
