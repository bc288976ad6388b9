package cachedir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// SetAside makes a new file for our version of a backing file.
func (d *Dir) SetAside(backingPath string) (*os.File, error) {
	dir := filepath.Join(d.path, asideName)
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	if err := syncDir(d.path); err != nil {
		return nil, err
	}
	return CreateBelow(dir, backingPath)
}

// AsideFiles lists the versions that were set aside, by this mount or an earlier one.
func (d *Dir) AsideFiles() []string {
	var paths []string
	_ = filepath.WalkDir(filepath.Join(d.path, asideName), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			paths = append(paths, path)
		}
		return nil
	})
	return paths
}

// maxMirroredPath leaves room for dir within PATH_MAX, so that every tool can open the result.
const maxMirroredPath = 2048

// CreateBelow makes a new file at a relative path under dir, with a durable
// name. It overwrites nothing: a name that is taken gets a number. The path
// comes from a cache that may be damaged, so it cannot lead out of dir; one
// that cannot be mirrored is cut down to its last element.
func CreateBelow(dir, relative string) (*os.File, error) {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	parent, name := path.Split(path.Clean("/" + strings.ReplaceAll(relative, "\x00", "_")))
	if parent = "." + parent; len(parent) > maxMirroredPath || root.MkdirAll(parent, 0o700) != nil {
		parent = "."
	}
	if name == "" {
		name = "unnamed"
	}
	for n, suffix := 1, ""; ; n, suffix = n+1, fmt.Sprintf(".%d", n) {
		unique := path.Join(parent, name[:min(len(name), unix.NAME_MAX-len(suffix))]+suffix)
		file, err := root.OpenFile(unique, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
		if errors.Is(err, fs.ErrExist) {
			continue
		} else if err != nil {
			return nil, err
		}
		for unique != "." {
			unique = path.Dir(unique)
			if err := syncDir(filepath.Join(dir, unique)); err != nil {
				file.Close()
				return nil, err
			}
		}
		return file, nil
	}
}
