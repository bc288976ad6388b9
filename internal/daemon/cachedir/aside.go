package cachedir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// Store is a tree of copies of files, each at the path that the file has in backing.
//
// A copy is written as a draft, and gets its name only when it is complete and
// its description is durable. A crash can thus leave a draft, a description or
// an empty folder, which Sweep removes, but never a cut-off copy.
//
// A command uses a store beside the daemon. Whoever changes names in it holds a
// lock on the folder of descriptions meanwhile. Nothing in it leads outside its
// directory, whatever symbolic links it holds.
type Store struct {
	dir       string
	copies    string // relative to dir
	work      string // holds drafts and descriptions; relative to dir
	described bool
}

// Aside returns the set-aside versions of a cache directory, which need not be locked.
func Aside(cacheDir string) Store { return Store{cacheDir, asideName, asideInfoName, true} }

// Displaced returns the store for what a set-aside version overwrites when it is put in place.
func Displaced(cacheDir string) Store { return Store{cacheDir, displacedName, asideInfoName, false} }

// Below returns a store without descriptions in any directory.
func Below(dir string) Store { return Store{dir, ".", ".", false} }

// AsideFiles lists the versions that were set aside, by this mount or an earlier one.
func (d *Dir) AsideFiles() []string {
	s := Aside(d.path)
	names, _, _ := s.walk()
	for i, name := range names {
		names[i] = s.pathOf(name)
	}
	return names
}

// Holding returns the cache directory in whose set-aside/ a resolved path lies.
func Holding(resolved string) (cacheDir string, ok bool) {
	for dir := filepath.Dir(resolved); dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		// The outermost counts, since a copy's own path may look like a cache directory.
		if filepath.Base(dir) == asideName && Vouch(filepath.Dir(dir)) == nil {
			cacheDir, ok = filepath.Dir(dir), true
		}
	}
	return cacheDir, ok
}

// Vouch checks that a path is a cache directory, though its cache may have been discarded, and that we may use it.
func Vouch(cacheDir string) error {
	owner, err := Owner(cacheDir)
	if err != nil {
		return err
	}
	if self := os.Geteuid(); self != 0 && self != owner {
		return describe(cacheDir, fmt.Errorf("it belongs to user %d; run as that user or as root", owner))
	}
	for _, name := range []string{storeName, asideInfoName, logName, asideName} {
		if _, err := os.Lstat(filepath.Join(cacheDir, name)); err == nil {
			return nil
		}
	}
	return describe(cacheDir, errors.New("it holds no hybridfs cache"))
}

// Owner returns the user to whom a cache directory belongs.
func Owner(cacheDir string) (int, error) {
	info, err := os.Stat(cacheDir)
	if err != nil {
		return 0, describe(cacheDir, err)
	}
	return int(info.Sys().(*syscall.Stat_t).Uid), nil
}

func (s Store) pathOf(name string) string { return filepath.Join(s.dir, s.copies, name) }

// walk returns the names of the copies and of the folders, parents first, even if it also fails.
func (s Store) walk() (copies, folders []string, failed error) {
	top := s.pathOf("")
	_ = filepath.WalkDir(top, func(path string, entry fs.DirEntry, err error) error {
		name, below := strings.CutPrefix(path, top+"/")
		switch {
		case errors.Is(err, fs.ErrNotExist):
		case err != nil:
			failed = err
		case !below:
		case entry.IsDir():
			folders = append(folders, name)
		default:
			copies = append(copies, name)
		}
		return nil
	})
	return copies, folders, failed
}

// change runs do under the store's lock. Before the first draft there is none to take.
func (s Store) change(do func(*os.Root) error) error {
	root, err := os.OpenRoot(s.dir)
	if err != nil {
		return err
	}
	defer root.Close()
	if s.work == "." {
		return do(root)
	}
	lock, err := root.Open(s.work)
	if err == nil {
		defer lock.Close()
		for err = unix.EINTR; errors.Is(err, unix.EINTR); {
			err = unix.Flock(int(lock.Fd()), unix.LOCK_EX)
		}
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return do(root)
}

// Sweep removes what a crash, or the deletion of copies by hand, has left behind. It does what it can.
func (s Store) Sweep() {
	_ = s.change(func(root *os.Root) error {
		copies, folders, err := s.walk()
		if err != nil {
			return err
		}
		for _, folder := range slices.Backward(folders) {
			_ = root.Remove(path.Join(s.copies, folder)) // unless it holds something
		}
		wanted := map[string]bool{}
		for _, name := range copies {
			wanted[s.descriptionOf(name)] = true
		}
		entries, err := fs.ReadDir(root.FS(), s.work)
		for _, entry := range entries {
			name := path.Join(s.work, entry.Name())
			orphan := s.described && strings.HasSuffix(name, descriptionSuffix) && !wanted[name]
			if orphan || strings.HasPrefix(entry.Name(), draftPrefix) && abandoned(root, name) {
				_ = root.Remove(name)
			}
		}
		return err
	})
}

// abandoned reports whether a draft has lost its writer, who would hold its lock.
func abandoned(root *os.Root, name string) bool {
	file, err := root.OpenFile(name, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return false
	}
	defer file.Close()
	return tryLock(file) == nil
}

func tryLock(file *os.File) error { return unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB) }

// prune removes the empty folders above a copy's name.
func (s Store) prune(root *os.Root, name string) {
	for dir := path.Dir(name); dir != "."; dir = path.Dir(dir) {
		if info, err := root.Lstat(path.Join(s.copies, dir)); err == nil && info.IsDir() {
			_ = root.Remove(path.Join(s.copies, dir))
		}
	}
}

// syncAbove makes a name durable, along with those of the folders above it.
func syncAbove(root *os.Root, name string) error {
	for name != "." {
		name = path.Dir(name)
		dir, err := root.Open(name)
		if err != nil {
			return err
		}
		if err := syncAndClose(dir); err != nil {
			return err
		}
	}
	return nil
}
