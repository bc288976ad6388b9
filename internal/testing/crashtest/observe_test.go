package crashtest

import (
	"errors"
	"fmt"
	"slices"
	"syscall"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
	"github.com/hybridfs/hybridfs/internal/volume"
)

// reader walks a tree whose open files are of type N.
type reader[N any] struct {
	list     func(dir N) ([]hdd.Entry, error)
	open     func(dir N, name string) (N, hdd.Attr, error)
	read     func(file N, p []byte) (int, error)
	readlink func(link N) (string, error)
	getXattr func(file N, name string) ([]byte, error)
	close    func(N)
}

// xattrValue reads an attribute that is missing as an empty one.
func xattrValue(value []byte, err error) (string, error) {
	if errors.Is(err, syscall.ENODATA) || errors.Is(err, syscall.EOPNOTSUPP) {
		return "", nil
	}
	return string(value), err
}

func (r reader[N]) observe(root N) (tree, error) {
	found := tree{files: map[tag]*seenFile{rootTag: {kind: directory, perm: 0o755}}, places: map[place]tag{}}
	if err := r.walk(found, root, rootTag, ""); err != nil {
		return found, err
	}
	for t, f := range found.files {
		if f.kind != directory && f.nlink != len(f.paths) {
			return found, fmt.Errorf("%v at %q counts %d links", t, f.paths, f.nlink)
		}
	}
	return found, nil
}

func (r reader[N]) walk(found tree, dir N, dirTag tag, path string) error {
	entries, err := r.list(dir)
	if err != nil {
		return fmt.Errorf("list %s/: %w", path, err)
	}
	for _, e := range entries {
		node, attr, err := r.open(dir, e.Name)
		if err != nil {
			return fmt.Errorf("look up %s/%s: %w", path, e.Name, err)
		}
		found.places[place{dirTag, e.Name}] = tagOf(attr)
		err = r.visit(found, node, attr, path+"/"+e.Name)
		r.close(node)
		if err != nil {
			return err
		}
	}
	return nil
}

func (r reader[N]) visit(found tree, node N, attr hdd.Attr, path string) error {
	t := tagOf(attr)
	if seen := found.files[t]; seen != nil {
		seen.paths = append(seen.paths, path)
		if seen.ino != attr.ID.Inode {
			return fmt.Errorf("%v has become two files, at %q", t, seen.paths)
		}
		return nil
	}
	seen := &seenFile{
		kind: attr.Mode &^ 0o7777, perm: attr.Mode & 0o7777,
		ino: attr.ID.Inode, mtime: attr.Mtime, nlink: int(attr.Nlink), paths: []string{path},
	}
	found.files[t] = seen
	if seen.kind == symlink {
		target, err := r.readlink(node)
		if err == nil && target != t.target() {
			err = fmt.Errorf("%v at %s leads to %q", t, path, target)
		}
		return err
	}
	var err error
	if seen.xattr, err = xattrValue(r.getXattr(node, xattrName)); err != nil {
		return fmt.Errorf("read the attribute of %v at %s: %w", t, path, err)
	}
	if attr.IsDir() {
		return r.walk(found, node, t, path)
	}
	data := make([]byte, attr.Size+1)
	n, err := r.read(node, data)
	if err != nil {
		return fmt.Errorf("read %v at %s: %w", t, path, err)
	}
	if int64(n) != attr.Size {
		return fmt.Errorf("%v at %s has a size of %d, but reads %d bytes", t, path, attr.Size, n)
	}
	seen.data = data[:n]
	return nil
}

func observeVolume(v *volume.Volume) (tree, error) {
	return reader[*volume.Node]{
		list: func(dir *volume.Node) ([]hdd.Entry, error) {
			entries, err := v.List(dir)
			return slices.DeleteFunc(entries, func(e hdd.Entry) bool { return isSillyName(e.Name) }), err
		},
		readlink: v.Readlink, getXattr: v.GetXattr,
		open: func(dir *volume.Node, name string) (*volume.Node, hdd.Attr, error) {
			node, attr, err := v.Lookup(dir, name)
			return node, attr.Attr, err
		},
		read:  func(file *volume.Node, p []byte) (int, error) { return v.Read(file, p, 0) },
		close: func(node *volume.Node) { v.Forget(node, 1) },
	}.observe(v.Root())
}

func observeBacking(m *fake.Machine) (tree, error) {
	return reader[hdd.Handle]{
		list: hdd.Handle.List, readlink: hdd.Handle.Readlink, getXattr: hdd.Handle.GetXattr,
		open: func(dir hdd.Handle, name string) (hdd.Handle, hdd.Attr, error) {
			attr, statErr := dir.StatAt(name)
			access := hdd.ForRead
			if attr.Mode&^0o7777 == symlink {
				access = hdd.ForPath
			}
			file, err := dir.Open(name, access)
			return file, attr, errors.Join(statErr, err)
		},
		read:  func(file hdd.Handle, p []byte) (int, error) { return file.ReadAt(p, 0) },
		close: func(file hdd.Handle) { _ = file.Close() },
	}.observe(m.Outsider().Root())
}
