package daemon

import (
	"fmt"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/daemon/cachedir"
	"github.com/hybridfs/hybridfs/internal/kernel/mounttab"
	"github.com/hybridfs/hybridfs/internal/volume"
	"github.com/hybridfs/hybridfs/internal/volume/presence"
)

type devices struct {
	disk  *presence.Disk
	store flashdev.Store
}

func (d devices) close() {
	if d.store != nil {
		d.store.Close()
	}
	if d.disk != nil {
		d.disk.Close()
	}
}

func (d *Daemon) openVolume() (err error) {
	cfg := d.cfg
	if cfg.Dedicated {
		dedicateProcess()
	}
	descriptors, err := descriptorBudget(cfg.Dedicated)
	if err != nil {
		return err
	}
	if d.devices.disk, err = d.watchBacking(); err != nil {
		return err
	}
	d.prepareForHangs()
	if d.devices.store, err = flashdev.OpenFile(d.dir.StorePath(), false); err != nil {
		return err
	}
	cfg.Cache.Logger = d.log
	d.vol, err = volume.Open(volume.Options{
		Disk:           d.devices.disk,
		BackingPath:    cfg.Backing,
		Store:          d.devices.store,
		CacheSize:      cfg.CacheSize,
		Cache:          cfg.Cache,
		Revalidate:     cfg.Revalidate,
		ReadOnly:       cfg.Flags.ReadOnly,
		MaxDescriptors: descriptors,
		Revocations:    d.revocations(),
		SetAside:       d.setAside,
		Adopt:          cfg.Adopt,
		Exclusive:      cfg.Exclusive,
		Detached:       d.without != nil,
		Missing:        d.devices.disk.Missing,
	})
	if err != nil {
		return fmt.Errorf("cache %s: %w", cfg.CacheDir, err)
	}
	return nil
}

func (d *Daemon) watchBacking() (*presence.Disk, error) {
	if d.without != nil {
		return presence.Await(d.log), nil
	}
	disk, err := d.cfg.openBacking()
	if err != nil {
		return nil, err
	}
	return presence.Watch(disk, d.log), nil
}

func (c *Config) openBacking() (hdd.Disk, error) {
	disk, err := hdd.Open(c.Backing, hdd.Options{SimulateSeeks: c.SimulateHDD})
	if err == nil && !c.Dedicated {
		return unmask(disk)
	}
	return disk, err
}

// revocations is nil if they would lie in the mount, where the daemon must not write.
func (d *Daemon) revocations() volume.Revocations {
	r := cachedir.DefaultRevocations()
	if path, err := resolveNew(r.Path()); err == nil && d.cfg.MountPoint != "" && mounttab.Within(path, d.cfg.MountPoint) {
		return nil
	}
	return r
}
