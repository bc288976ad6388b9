// Package resolve puts a set-aside version in the place of its file. It works
// through the mount like any program, so the daemon must never call it.
//
// Every step can be cut short and run again. A file that exists is rewritten where
// it is, which keeps its hard links and attributes; its old content is saved first.
// A file or folder that is gone is made under a temporary name, and renamed
// when it is complete. Removing the copy afterwards is up to the caller.
package resolve

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/internal/base/span"
	"github.com/hybridfs/hybridfs/internal/base/sparse"
	"github.com/hybridfs/hybridfs/internal/volume"
)

// Job is one version to put in place.
type Job struct {
	// Point is where the mount's root is.
	Point   string
	Version volume.Version
	Content *os.File
	// Displace makes the file that takes what is about to be overwritten. If it is nil, that is lost.
	Displace func(path string) (volume.AsideFile, error)
	// Displaced hears where that is, before anything is overwritten.
	Displaced func(savedAs string)
	// Flush puts an open file of the mount on backing, which fsync does not under every write policy.
	Flush    func(*os.File) error
	Progress func(done, total int64)
}

// Outcome says what a Job had to do besides writing.
type Outcome struct {
	Created bool
	// OwnerLost means that the new file could not get the owner that it had, or that this is not known.
	OwnerLost bool
}

// ErrNoBackup marks a failure to save what would be overwritten. Nothing has changed then.
var ErrNoBackup = errors.New("cannot keep the version that would be overwritten")

// IncompleteError means that neither the copy nor the file has some of the bytes. Nothing has changed.
type IncompleteError struct {
	// Needed is the size that the file must have at least, and Size what it has, or -1 if it is gone.
	Needed, Size int64
}

func (e *IncompleteError) Error() string {
	if e.Size < 0 {
		return "our copy is partial, and the file that had the rest is gone"
	}
	return fmt.Sprintf("our copy is partial, with gaps up to byte %d, and the file now has only %d bytes to fill them", e.Needed, e.Size)
}

// Run returns once backing has the version durably.
func (j Job) Run() (Outcome, error) {
	var needed int64
	if gaps := sparse.Gaps(j.Version.Real, j.Version.Size); len(gaps) > 0 {
		needed = gaps[len(gaps)-1].To
	}
	dir, err := j.openParent(needed == 0)
	var file *os.File
	if err == nil {
		defer dir.Close()
		file, err = openFile(dir, path.Base(j.Version.Path))
	}
	switch {
	case err == nil:
		defer file.Close()
		return Outcome{}, j.rewrite(file, needed)
	case !errors.Is(err, fs.ErrNotExist):
		return Outcome{}, err
	case needed > 0:
		return Outcome{}, &IncompleteError{needed, -1}
	case dir == nil:
		return Outcome{}, err
	}
	return j.recreate(dir, path.Base(j.Version.Path))
}

func (j Job) rewrite(file *os.File, needed int64) error {
	// The daemon can tell data from holes only once the kernel has handed it over.
	if err := file.Sync(); err != nil {
		return err
	}
	info, err := file.Stat()
	if err != nil {
		return err
	}
	if info.Size() < needed {
		return &IncompleteError{needed, info.Size()}
	}
	old := sparse.Data(file, info.Size())
	if j.Displace != nil && info.Size() > 0 {
		if err := j.saveDisplaced(file, old, info.Size()); err != nil {
			return fmt.Errorf("%w: %w", ErrNoBackup, err)
		}
	}
	// Root's writes leave set-id bits alone, and this content may be another user's.
	st, owner := info.Sys().(*syscall.Stat_t), j.Version.Owner
	if st.Mode&setID != 0 && (owner == nil || *owner != volume.Owner{Mode: st.Mode & 0o7777, UID: st.Uid, GID: st.Gid}) {
		if err := unix.Fchmod(int(file.Fd()), st.Mode&0o7777&^setID); err != nil {
			return fmt.Errorf("clear the set-id bits: %w", err)
		}
	}
	if err := j.write(file, old); err != nil {
		return err
	}
	return j.makeDurable(file)
}

func (j Job) saveDisplaced(file *os.File, data span.Set, size int64) error {
	out, err := j.Displace(j.Version.Path)
	if err != nil {
		return err
	}
	defer out.Close()
	if err := sparse.Copy(out, file, data, j.Progress); err != nil {
		return err
	}
	savedAs, err := out.Keep(volume.Version{Path: j.Version.Path, Size: size})
	if err == nil {
		j.Displaced(savedAs)
	}
	return err
}

// write lays the real ranges over a file that has data in old. What is a hole on both sides stays one.
func (j Job) write(file *os.File, old span.Set) error {
	either := slices.Concat(old, sparse.Data(j.Content, j.Version.Size))
	slices.SortFunc(either, func(a, b span.Span) int { return cmp.Compare(a.From, b.From) })
	var data span.Set
	for _, r := range either {
		data = sparse.Append(data, r.From, r.To)
	}
	if err := sparse.Copy(file, j.Content, sparse.Common(j.Version.Real, data), j.Progress); err != nil {
		return err
	}
	return file.Truncate(j.Version.Size)
}

// makeDurable syncs once more at the end, which fails if the flush has met a new conflict.
func (j Job) makeDurable(file *os.File) error {
	if err := file.Sync(); err != nil {
		return err
	}
	if err := j.Flush(file); err != nil {
		return err
	}
	return file.Sync()
}

func (j Job) recreate(dir *os.File, name string) (Outcome, error) {
	outcome := Outcome{Created: true}
	err := makeWhole(dir, name, false, func(file *os.File) error {
		if err := j.write(file, nil); err != nil {
			return err
		}
		owner := j.Version.Owner
		if outcome.OwnerLost = owner == nil; outcome.OwnerLost {
			return nil
		}
		mode := owner.Mode & 0o7777
		if outcome.OwnerLost = !giveTo(file, owner); outcome.OwnerLost {
			mode &^= setID
		}
		// Some file systems have no modes to set.
		if err := unix.Fchmod(int(file.Fd()), mode); !errors.Is(err, unix.EPERM) && !errors.Is(err, unix.ENOTSUP) {
			return err
		}
		outcome.OwnerLost = true
		return nil
	}, j.makeDurable)
	return outcome, err
}

const setID = unix.S_ISUID | unix.S_ISGID

func giveTo(file *os.File, owner *volume.Owner) bool {
	return file.Chown(int(owner.UID), int(owner.GID)) == nil
}
