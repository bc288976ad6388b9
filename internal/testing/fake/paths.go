package fake

import (
	"errors"
	"path"
	"strings"
	"syscall"

	"github.com/hybridfs/hybridfs/hdd"
)

// OpenPath opens a slash-separated path of backing, as an Outsider.
func (m *Machine) OpenPath(name string, access hdd.Access) (hdd.Handle, error) {
	dir := m.Outsider().Root()
	for {
		first, rest, more := strings.Cut(name, "/")
		if !more {
			file, err := dir.Open(first, access)
			return file, errors.Join(err, dir.Close())
		}
		next, err := dir.Open(first, hdd.ForPath)
		if err = errors.Join(err, dir.Close()); err != nil {
			return nil, err
		}
		dir, name = next, rest
	}
}

// ReadFile returns a backing file's bytes, as an Outsider.
func (m *Machine) ReadFile(name string) ([]byte, error) {
	file, err := m.OpenPath(name, hdd.ForRead)
	if err != nil {
		return nil, err
	}
	attr, statErr := file.Stat()
	data := make([]byte, attr.Size)
	n, err := file.ReadAt(data, 0)
	return data[:n], errors.Join(statErr, err, file.Close())
}

// WriteFile creates a backing file or rewrites it in place, as an Outsider, and syncs it and its name.
func (m *Machine) WriteFile(name string, data []byte) error {
	dir, err := m.OpenPath(path.Dir(name), hdd.ForRead)
	if err != nil {
		return err
	}
	file, err := dir.Create(path.Base(name), 0o644)
	if errors.Is(err, syscall.EEXIST) {
		file, err = dir.Open(path.Base(name), hdd.ForWrite)
	}
	if err == nil {
		_, err = file.WriteAt(data, 0)
		err = errors.Join(err, file.Truncate(int64(len(data))), file.Sync(), file.Close(), dir.Sync())
	}
	return errors.Join(err, dir.Close())
}
