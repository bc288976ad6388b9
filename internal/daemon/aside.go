package daemon

import (
	"errors"

	"github.com/hybridfs/hybridfs/internal/base/escape"
	"github.com/hybridfs/hybridfs/internal/control"
	"github.com/hybridfs/hybridfs/internal/daemon/cachedir"
	"github.com/hybridfs/hybridfs/internal/volume"
)

func (d *Daemon) setAside(path string) (volume.AsideFile, error) {
	return cachedir.Aside(d.dir.Path()).Create(path)
}

// conflicts tells what only the daemon knows. The command reads the copies itself.
func (d *Daemon) conflicts() control.Reply {
	reply := control.Reply{CacheDir: []byte(d.dir.Path())}
	for _, h := range d.vol.Held() {
		held := control.Held{Path: []byte(h.Path), Reason: string(h.Reason)}
		if h.Err != nil {
			held.Error = escape.UTF8(h.Err.Error())
		}
		reply.Held = append(reply.Held, held)
	}
	return reply
}

func (d *Daemon) acceptBacking(path string) error {
	found, err := d.vol.AcceptBacking(path)
	if err == nil && !found {
		return errors.New("the conflict has changed meanwhile; see 'hybridfs conflicts'")
	}
	if err == nil {
		d.log.Info("the user settled a conflict in favour of backing", "file", path)
	}
	return err
}
