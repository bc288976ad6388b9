package daemon

import (
	"errors"
	"os"

	"github.com/hybridfs/hybridfs/internal/volume"
)

// plainAside is a copy without a description.
type plainAside struct{ *os.File }

func (f plainAside) Keep(v volume.Version) (string, error) {
	return f.Name(), errors.Join(f.Truncate(v.Size), f.Sync())
}

func (d *Daemon) setAside(path string) (volume.AsideFile, error) {
	file, err := d.dir.SetAside(path)
	return plainAside{file}, err
}
