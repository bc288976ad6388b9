package resolve

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/internal/volume"
)

// This file walks and makes names one at a time, from a descriptor. It follows no
// symbolic link and enters no other file system, so whoever may write to a folder
// of the mount cannot lead root elsewhere. Paths may be longer than PATH_MAX.

// openParent opens the folder of the version's file, and on request makes what is missing of it.
func (j Job) openParent(create bool) (*os.File, error) {
	if !filepath.IsLocal(j.Version.Path) {
		return nil, fmt.Errorf("%q is no path in a mount", j.Version.Path)
	}
	dir, err := os.OpenFile(j.Point, unix.O_PATH|unix.O_DIRECTORY, 0)
	names := strings.Split(filepath.Clean(j.Version.Path), "/")
	for _, name := range names[:len(names)-1] {
		if err != nil {
			break
		}
		parent := dir
		dir, err = openAs(parent, name, unix.S_IFDIR, unix.O_PATH|unix.O_DIRECTORY)
		if create && errors.Is(err, fs.ErrNotExist) {
			if err = j.makeFolder(parent, name); err == nil {
				dir, err = openAs(parent, name, unix.S_IFDIR, unix.O_PATH|unix.O_DIRECTORY)
			}
		}
		parent.Close()
	}
	return dir, err
}

// makeFolder makes a folder for the file's owner alone, since its old mode is not known.
func (j Job) makeFolder(parent *os.File, name string) error {
	return makeWhole(parent, name, true, func(dir *os.File) error {
		// No call makes a folder and opens it at once, so another may have been put in its place.
		if _, err := dir.Readdirnames(1); !errors.Is(err, io.EOF) {
			return fmt.Errorf("%s changed while it was being made", dir.Name())
		}
		if j.Version.Owner != nil {
			giveTo(dir, j.Version.Owner) // the file's own outcome reports a failure
		}
		return nil
	}, j.Flush)
}

func openFile(dir *os.File, name string) (*os.File, error) {
	return openAs(dir, name, unix.S_IFREG, unix.O_RDWR)
}

// openAs opens a name only if it has the given type.
func openAs(dir *os.File, name string, kind uint16, flags int) (*os.File, error) {
	full := filepath.Join(dir.Name(), name)
	var outer unix.Statx_t
	if err := unix.Statx(int(dir.Fd()), "", unix.AT_EMPTY_PATH, 0, &outer); err != nil {
		return nil, &fs.PathError{Op: "stat", Path: dir.Name(), Err: err}
	}
	check := func(fd int, name string, how int) error {
		var st unix.Statx_t
		err := unix.Statx(fd, name, how|unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, &st)
		switch found := st.Mode & unix.S_IFMT; {
		case err != nil:
			return &fs.PathError{Op: "stat", Path: full, Err: err}
		case found == unix.S_IFLNK:
			return fmt.Errorf("%s is a symbolic link, which is not followed; move it away first", full)
		case found != kind && kind == unix.S_IFDIR:
			return fmt.Errorf("%s is no longer a folder; move it away first", full)
		case found != kind:
			return fmt.Errorf("%s is no longer a regular file; move it away first", full)
		case st.Dev_major != outer.Dev_major || st.Dev_minor != outer.Dev_minor:
			return fmt.Errorf("another file system is mounted on %s; unmount it first", full)
		}
		return nil
	}
	lookUpAfresh(dir, name)
	if err := check(int(dir.Fd()), name, unix.AT_SYMLINK_NOFOLLOW); err != nil {
		return nil, err
	}
	file, err := openAt(dir, name, flags)
	if err != nil {
		return nil, err
	}
	if err := check(int(file.Fd()), "", unix.AT_EMPTY_PATH); err != nil {
		file.Close()
		return nil, err
	}
	return file, nil
}

// Refresh makes the mount show what a path denotes in backing now, as far as it can.
func Refresh(point, path string) {
	if dir, err := (Job{Point: point, Version: volume.Version{Path: path}}).openParent(false); err == nil {
		lookUpAfresh(dir, filepath.Base(path))
		dir.Close()
	}
}

// lookUpAfresh makes the kernel ask the daemon what a name denotes, since it may remember the
// file from before the conflict. It always asks about the target of a rename, and this one cannot succeed.
func lookUpAfresh(dir *os.File, name string) {
	_ = unix.Renameat2(int(dir.Fd()), name, int(dir.Fd()), name, unix.RENAME_NOREPLACE)
}

func openAt(dir *os.File, name string, flags int) (*os.File, error) {
	full := filepath.Join(dir.Name(), name)
	fd, err := unix.Openat(int(dir.Fd()), name, flags|unix.O_NOFOLLOW|unix.O_NOCTTY|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: full, Err: err}
	}
	return os.NewFile(uintptr(fd), full), nil
}

// temporaryName is the same in every run, so that the next one clears what an interrupted one left.
func temporaryName(name string) string {
	sum := sha256.Sum256([]byte(name))
	return fmt.Sprintf(".hybridfs-resolve-%x", sum[:8])
}

// makeWhole makes a file or a folder that has its name only once fill has completed it. It replaces nothing.
func makeWhole(dir *os.File, name string, folder bool, fill, makeDurable func(*os.File) error) error {
	at, temporary := int(dir.Fd()), temporaryName(name)
	flags, removal := unix.O_RDWR|unix.O_CREAT|unix.O_EXCL, 0
	if folder {
		flags, removal = unix.O_RDONLY|unix.O_DIRECTORY, unix.AT_REMOVEDIR
	}
	_ = unix.Unlinkat(at, temporary, removal)
	if folder {
		if err := unix.Mkdirat(at, temporary, 0o700); err != nil {
			return &fs.PathError{Op: "make", Path: filepath.Join(dir.Name(), name), Err: err}
		}
	}
	file, err := openAt(dir, temporary, flags)
	if err == nil {
		defer file.Close()
		err = fill(file)
	}
	if err == nil {
		err = makeDurable(file)
	}
	if err == nil {
		err = renameToFreeName(at, temporary, name)
	}
	if err != nil {
		_ = unix.Unlinkat(at, temporary, removal)
		return err
	}
	return makeDurable(file)
}

func renameToFreeName(dir int, from, to string) error {
	err := unix.Renameat2(dir, from, dir, to, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) { // backing does not know the flag
		var st unix.Stat_t
		if err = unix.Fstatat(dir, to, &st, unix.AT_SYMLINK_NOFOLLOW); err == nil {
			err = unix.EEXIST
		} else if errors.Is(err, unix.ENOENT) {
			err = unix.Renameat(dir, from, dir, to)
		}
	}
	if err != nil {
		return fmt.Errorf("give %s its name: %w", to, err)
	}
	return nil
}
