package daemon

import (
	"context"
	"fmt"
	"os"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/internal/daemon/cachedir"
	"github.com/hybridfs/hybridfs/internal/volume"
)

// Inspection is what an unmounted cache holds.
type Inspection struct {
	volume.Report
	// SetAside names the versions that were set aside, which are ordinary files.
	SetAside []string
}

// Check verifies an unmounted cache, and changes nothing.
func Check(cacheDir string) (Inspection, error) { return inspect(cacheDir, volume.Check) }

// Salvaged is a copy that Salvage made.
type Salvaged struct {
	volume.Version
	File string
}

// Salvage copies a cache's dirty data to files below a directory, and leaves the
// cache as it is. It returns the copies that it made even if it fails.
func Salvage(cacheDir, to string) (found Inspection, copies []Salvaged, err error) {
	found, err = inspect(cacheDir, func(store flashdev.Store) (volume.Report, error) {
		if err := os.MkdirAll(to, 0o700); err != nil {
			return volume.Report{}, err
		}
		return volume.Salvage(store, func(path string) (volume.AsideFile, error) {
			file, err := cachedir.Below(to).Create(path)
			return salvageFile{file, &copies}, err
		})
	})
	return found, copies, err
}

// salvageFile adds itself to a list when it is kept.
type salvageFile struct {
	volume.AsideFile
	kept *[]Salvaged
}

func (f salvageFile) Keep(v volume.Version) (string, error) {
	savedAs, err := f.AsideFile.Keep(v)
	if err == nil {
		*f.kept = append(*f.kept, Salvaged{v, savedAs})
	}
	return savedAs, err
}

func inspect(cacheDir string, read func(flashdev.Store) (volume.Report, error)) (Inspection, error) {
	dir, err := cachedir.Open(cacheDir, false)
	if err != nil {
		return Inspection{}, err
	}
	defer dir.Close()
	return inspectLocked(dir, read)
}

func inspectLocked(dir *cachedir.Dir, read func(flashdev.Store) (volume.Report, error)) (Inspection, error) {
	store, err := flashdev.OpenFile(dir.StorePath(), true)
	if err != nil {
		return Inspection{}, err
	}
	defer store.Close()
	report, err := read(store)
	if err != nil {
		return Inspection{}, fmt.Errorf("cache %s: %w", dir.Path(), err)
	}
	return Inspection{report, dir.AsideFiles()}, nil
}

// Discard deletes a cache, and returns what it held as far as that could be read.
func Discard(cacheDir string) (Inspection, error) {
	dir, err := cachedir.Open(cacheDir, true)
	if err != nil {
		return Inspection{}, err
	}
	defer dir.Close()
	found, err := inspectLocked(dir, volume.Check)
	if err != nil {
		found.Problems = append(found.Problems, err.Error())
	}
	return found, dir.Discard()
}

// Recover writes a cache's dirty data to backing without mounting. It tells
// found what there is to do, and returns the versions that are set aside afterwards.
func Recover(ctx context.Context, cfg Config, found func(Inspection), draining func(leftBytes int64)) (setAside []string, err error) {
	cfg.Exclusive = false // nobody has given their word for the time since the last mount
	d := newDaemon(cfg)
	defer func() {
		d.release(false)
		d.finish(err)
	}()
	if d.cfg.Backing, err = resolveBacking(cfg.Backing); err != nil {
		return nil, fmt.Errorf("%w; if it is gone for good, save the dirty data with --to DIR", err)
	}
	if err := d.cfg.resolveCache(); err != nil {
		return nil, err
	}
	if err := d.claimBacking(ctx); err != nil {
		return nil, err
	}
	if d.dir, err = cachedir.Open(d.cfg.CacheDir, true); err != nil {
		return nil, err
	}
	inspection, err := inspectLocked(d.dir, volume.Check)
	if err != nil {
		return nil, err
	}
	d.log = cfg.Logger
	if err := d.openVolume(); err != nil {
		return nil, err
	}
	found(inspection)
	err = d.drain(draining)
	return d.dir.AsideFiles(), err
}
