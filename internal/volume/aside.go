package volume

import (
	"errors"
	"fmt"

	"github.com/hybridfs/hybridfs/blockcache"
)

// Aside is our version of a file that someone else changed in backing.
type Aside struct {
	Path, SavedAs string
	// MissingBytes of it were not in the cache, and are holes in the copy.
	MissingBytes int64
}

// SetAside is called by the engine.
func (in *inode) SetAside(f *blockcache.File) error { return in.volume.saveAside(in.Name(), f) }

func (v *Volume) saveAside(path string, f *blockcache.File) error {
	if v.opts.SetAside == nil {
		return errors.New("there is no place for it")
	}
	aside, err := copyOut(path, f, v.opts.SetAside)
	if err != nil {
		return err
	}
	v.log.Error("the file was changed directly in backing; our version is set aside",
		"file", path, "saved_as", aside.SavedAs, "missing_bytes", aside.MissingBytes)
	v.mu.Lock()
	defer v.mu.Unlock()
	v.setAside = append(v.setAside[max(len(v.setAside)-maxListed+1, 0):], aside)
	return nil
}

// copyOut writes all that the cache has of a file to a new one, durably.
func copyOut(path string, f *blockcache.File, create func(path string) (AsideFile, error)) (Aside, error) {
	out, err := create(path)
	if err != nil {
		return Aside{}, err
	}
	size, missing, err := f.Salvage(out)
	if err == nil {
		err = out.Truncate(size)
	}
	if err == nil {
		err = out.Sync()
	}
	if err = errors.Join(err, out.Close()); err != nil {
		return Aside{}, fmt.Errorf("save %q: %w", path, err)
	}
	return Aside{path, out.Name(), missing}, nil
}
