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
	disk, err := hdd.Open(cfg.Backing, hdd.Options{SimulateSeeks: cfg.SimulateHDD})
	if err == nil && !cfg.Dedicated {
		disk, err = unmask(disk)
	}
	if err != nil {
		return err
	}
	d.devices.disk = presence.Watch(disk, d.log)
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
	})
	if err != nil {
		return fmt.Errorf("cache %s: %w", cfg.CacheDir, err)
	}
	return nil
}

// revocations is nil if they would lie in the mount, where the daemon must not write.
func (d *Daemon) revocations() volume.Revocations {
	r := cachedir.DefaultRevocations()
	if path, err := resolveNew(r.Path()); err == nil && d.cfg.MountPoint != "" && mounttab.Within(path, d.cfg.MountPoint) {
		return nil
	}
	return r
}
