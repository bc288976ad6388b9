// Package cachedir manages the directory that holds a cache:
//
//	cache            the flash log
//	hybridfs.log     what a daemon in the background logs; hybridfs.log.1 is older
//	set-aside/       our versions of files that someone else changed in backing
//	set-aside.info/  their descriptions, and copies that are not complete yet
//	displaced/       what those versions overwrote when the user put them in place
//
// A lock on the directory itself keeps out a second process. Revocations are
// the one thing kept elsewhere, since they must outlast the SSD.
//
// Everything is safe for concurrent use, apart from Dir's Close and Abandon.
package cachedir

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	storeName = "cache"
	logName   = "hybridfs.log"

	asideName     = "set-aside"
	asideInfoName = "set-aside.info"
	displacedName = "displaced"

	// DefaultPercent is the share of the free space that a new cache takes unless told otherwise.
	DefaultPercent = 10
)

// lockPatience lets a daemon that was just killed finish dying.
var lockPatience = time.Second

// Default returns the cache directory for a resolved backing path.
func Default(backing string) (string, error) {
	base, err := UserCache()
	if err != nil {
		return "", fmt.Errorf("no default cache directory (%w): name one with --cache", err)
	}
	sum := sha256.Sum256([]byte(backing))
	name := strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' || r == '/' {
			return '_'
		}
		return r
	}, filepath.Base(backing))
	return filepath.Join(base, "hybridfs", fmt.Sprintf("%.40s-%x", name, sum[:8])), nil
}

// Dir is a locked cache directory.
type Dir struct {
	path    string
	lock    *os.File
	created []string // the directories that Create made, outermost first
	fresh   bool     // it held no cache
}

// Create locks a directory for a mount, and makes it if need be.
func Create(path string) (*Dir, error) {
	created, err := mkdirAll(path)
	d := &Dir{path: path, created: created}
	if err == nil {
		err = d.acquire(unix.LOCK_EX)
	}
	if err == nil {
		err = d.vet()
	}
	if err != nil {
		d.Abandon()
		return nil, describe(path, err)
	}
	Aside(path).Sweep()
	return d, nil
}

// Open locks a directory that holds a cache, for writing or only for reading.
func Open(path string, write bool) (*Dir, error) {
	d := &Dir{path: path}
	how := unix.LOCK_SH
	if write {
		how = unix.LOCK_EX
	}
	err := d.acquire(how)
	if err == nil && !d.holdsCache() {
		err = errors.New("it holds no hybridfs cache")
	}
	if err == nil && write {
		err = d.vet()
	}
	if err != nil {
		d.Close()
		return nil, describe(path, err)
	}
	if write {
		Aside(path).Sweep()
	}
	return d, nil
}

func describe(path string, err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok && pathErr.Path == path {
		err = pathErr.Err
	}
	return fmt.Errorf("cache directory %s: %w", path, err)
}

// mkdirAll syncs each new name: fsynced data must not hang from a directory that a power cut takes away.
func mkdirAll(path string) (created []string, err error) {
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	parent := filepath.Dir(path)
	if created, err = mkdirAll(parent); err != nil {
		return created, err
	}
	if err := os.Mkdir(path, 0o700); errors.Is(err, fs.ErrExist) {
		return created, nil
	} else if err != nil {
		return created, err
	}
	return append(created, path), syncDir(parent)
}

func syncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return syncAndClose(dir)
}

func syncAndClose(dir *os.File) error {
	defer dir.Close()
	if err := dir.Sync(); !errors.Is(err, unix.EINVAL) {
		return err
	}
	return nil
}

func (d *Dir) acquire(how int) (err error) {
	if d.lock, err = os.OpenFile(d.path, os.O_RDONLY|unix.O_DIRECTORY, 0); err != nil {
		return err
	}
	for deadline := time.Now().Add(lockPatience); ; time.Sleep(10 * time.Millisecond) {
		if err := unix.Flock(int(d.lock.Fd()), how|unix.LOCK_NB); !errors.Is(err, unix.EWOULDBLOCK) {
			return err
		}
		if time.Now().After(deadline) {
			d.created = nil // they are the holder's now
			return errors.New("it is in use by another hybridfs; unmount that first, or choose another --cache")
		}
	}
}

func (d *Dir) holdsCache() bool { return HoldsCache(d.path) }

// HoldsCache reports whether there is a cache in a directory, which need not exist.
func HoldsCache(path string) bool {
	info, err := os.Lstat(filepath.Join(path, storeName))
	return err == nil && info.Size() > 0
}

// vet makes sure that no other user can put a file or a link where we write.
func (d *Dir) vet() error {
	info, err := d.lock.Stat()
	if err != nil {
		return err
	}
	if owner := int(info.Sys().(*syscall.Stat_t).Uid); owner != os.Geteuid() {
		return fmt.Errorf("it belongs to user %d; run as that user, or choose a directory of your own", owner)
	}
	names, err := d.lock.Readdirnames(0)
	if err != nil {
		return err
	}
	ours := []string{storeName, logName, logName + ".1", asideName, asideInfoName, displacedName, "lost+found"}
	foreign := slices.ContainsFunc(names, func(name string) bool { return !slices.Contains(ours, name) })
	exists := d.holdsCache()
	if info.Mode()&fs.ModeSticky != 0 || foreign && (!exists || info.Mode()&0o022 != 0) {
		return fmt.Errorf("it is used for other files; give the cache a directory of its own, such as %s", filepath.Join(d.path, "hybridfs"))
	}
	if store, err := os.Lstat(d.StorePath()); err == nil && !store.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file", d.StorePath())
	}
	d.fresh = !exists
	if foreign || info.Mode().Perm() == 0o700 {
		return nil
	}
	return d.lock.Chmod(0o700)
}

// Path is the directory's own.
func (d *Dir) Path() string { return d.path }

// StorePath names the flash log.
func (d *Dir) StorePath() string { return filepath.Join(d.path, storeName) }

// Fresh reports whether the directory held no cache when it was locked.
func (d *Dir) Fresh() bool { return d.fresh }

// FreeBytes is the room left on the directory's file system.
func (d *Dir) FreeBytes() (int64, error) {
	var st unix.Statfs_t
	if err := unix.Fstatfs(int(d.lock.Fd()), &st); err != nil {
		return 0, describe(d.path, err)
	}
	return int64(st.Bavail) * int64(st.Bsize), nil
}

// Discard deletes the cache for good. Versions that were set aside stay.
func (d *Dir) Discard() error {
	if err := os.Remove(d.StorePath()); err != nil {
		return err
	}
	return syncDir(d.path)
}

// Abandon is Close after a mount that failed: it also removes what that mount made.
func (d *Dir) Abandon() {
	if d.fresh {
		os.Remove(d.StorePath())
	}
	if len(d.created) > 0 {
		os.Remove(filepath.Join(d.path, logName))
	}
	for _, path := range slices.Backward(d.created) {
		os.Remove(path)
	}
	d.Close()
}

// Close releases the lock.
func (d *Dir) Close() {
	if d.lock != nil {
		d.lock.Close()
	}
}

// InUse reports whether a mount, or a recovery, holds a cache directory.
func InUse(path string) bool {
	dir, err := os.Open(path)
	if err != nil {
		return false
	}
	defer dir.Close()
	return errors.Is(unix.Flock(int(dir.Fd()), unix.LOCK_SH|unix.LOCK_NB), unix.EWOULDBLOCK)
}
