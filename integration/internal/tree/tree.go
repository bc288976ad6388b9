// Package tree describes directory trees so that two can be compared. It keeps
// no state, and expects that nobody changes a tree while it is read.
package tree

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/pkg/xattr"
)

// Entry is what one name denotes.
type Entry struct {
	Mode      fs.FileMode
	UID, GID  uint32
	Size      int64  // not of directories
	Links     uint64 // likewise
	FirstName string // the first of the file's hard links
	Content   string // a checksum, or a symbolic link's target
	Xattrs    string
	Mtime     int64
}

// Tree holds the entries below a root by relative path.
type Tree map[string]Entry

// Read describes everything below root.
func Read(root string) (Tree, error) {
	tree := Tree{}
	firstNames := map[[2]uint64]string{}
	err := filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		if err != nil || path == root {
			return err
		}
		name := path[len(root)+1:]
		stat := info.Sys().(*syscall.Stat_t)
		id := [2]uint64{stat.Dev, stat.Ino}
		if firstNames[id] == "" {
			firstNames[id] = name
		}
		entry := Entry{Mode: info.Mode(), UID: stat.Uid, GID: stat.Gid, FirstName: firstNames[id], Mtime: info.ModTime().UnixNano()}
		if !info.IsDir() {
			entry.Size, entry.Links = info.Size(), uint64(stat.Nlink)
		}
		if entry.Content, err = content(path, info.Mode()); err != nil {
			return err
		}
		if entry.Xattrs, err = xattrs(path); err != nil {
			return err
		}
		tree[name] = entry
		return nil
	})
	return tree, err
}

func content(path string, mode fs.FileMode) (string, error) {
	if mode&fs.ModeSymlink != 0 {
		return os.Readlink(path)
	}
	if !mode.IsRegular() {
		return "", nil
	}
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	sum := crc32.NewIEEE()
	n, err := io.Copy(sum, file)
	return fmt.Sprintf("%d bytes, CRC %08x", n, sum.Sum32()), err
}

func xattrs(path string) (string, error) {
	names, err := xattr.LList(path)
	if errors.Is(err, syscall.ENOTSUP) {
		return "", nil
	}
	if err != nil {
		return "", err
	}
	slices.Sort(names)
	var all strings.Builder
	for _, name := range names {
		if name == "security.selinux" { // given by the mount, not by the file
			continue
		}
		value, err := xattr.LGet(path, name)
		if err != nil {
			return "", err
		}
		fmt.Fprintf(&all, "%s=%q ", name, value)
	}
	return all.String(), nil
}

// Timeless returns a copy without times, for trees that were written at different moments.
func (t Tree) Timeless() Tree {
	timeless := Tree{}
	for name, entry := range t {
		entry.Mtime = 0
		timeless[name] = entry
	}
	return timeless
}

// Compare returns an error that lists the first differences, if there are any.
func Compare(want, got Tree) error {
	const most = 10
	names := Tree{}
	maps.Copy(names, want)
	maps.Copy(names, got)
	var differences []error
	for _, name := range slices.Sorted(maps.Keys(names)) {
		w, wanted := want[name]
		g, found := got[name]
		switch {
		case !found:
			differences = append(differences, fmt.Errorf("%q is missing", name))
		case !wanted:
			differences = append(differences, fmt.Errorf("%q should not exist", name))
		case w != g:
			differences = append(differences, fmt.Errorf("%q:\n  want %+v\n  got  %+v", name, w, g))
		}
	}
	return errors.Join(differences[:min(most, len(differences))]...)
}

// CompareBytes returns an error that says where two contents part, if they do.
func CompareBytes(want, got []byte) error {
	if string(want) == string(got) {
		return nil
	}
	at := 0
	for at < len(want) && at < len(got) && want[at] == got[at] {
		at++
	}
	return fmt.Errorf("want %d bytes, got %d; from byte %d (block %d) want [%x], got [%x]", len(want), len(got),
		at, at/4096, want[at:min(at+16, len(want))], got[at:min(at+16, len(got))])
}
