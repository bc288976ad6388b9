package daemon

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/daemon/cachedir"
	"github.com/hybridfs/hybridfs/internal/kernel/mounttab"
	"github.com/hybridfs/hybridfs/internal/volume"
	"github.com/hybridfs/hybridfs/internal/volume/presence"
)

const (
	// reservedDescriptors covers the devices, the log and the sockets.
	reservedDescriptors = 32
	minDescriptorLimit  = 64
	// Each cached descriptor pins an inode in the kernel.
	maxCachedDescriptors = 1 << 16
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

// tuneRuntime leaves alone what the environment sets.
func tuneRuntime() {
	if os.Getenv("GOMAXPROCS") == "" {
		// A handler that waits for a disk holds its processor for a while, and go-fuse keeps one reader for each.
		runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), 8))
	}
	if os.Getenv("GOGC") == "" {
		// go-fuse pools a buffer for each size of read, and those made since the last collection
		// count as live at the next. At 100 that raises the goal every time; below it, it settles.
		debug.SetGCPercent(40)
	}
}

func (d *Daemon) openVolume() (err error) {
	cfg := d.cfg
	descriptors, err := descriptorBudget()
	if err != nil {
		return err
	}
	tuneRuntime()
	unix.Umask(0) // each request brings its caller's
	disk, err := hdd.Open(cfg.Backing, hdd.Options{SimulateSeeks: cfg.SimulateHDD})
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

// descriptorBudget raises the limit on open files as far as the administrator
// allows, and returns how many the volume may keep open.
func descriptorBudget() (int, error) {
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &limit); err != nil {
		return 0, err
	}
	if unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: limit.Max, Max: limit.Max}) == nil {
		limit.Cur = limit.Max
	}
	if limit.Cur < minDescriptorLimit {
		return 0, fmt.Errorf("a limit of %d open files is too low; raise 'ulimit -Hn' to %d or more", limit.Cur, minDescriptorLimit)
	}
	// Write-back may hold as many again, and the last third is for requests under way.
	return int(min((limit.Cur-reservedDescriptors)/3, maxCachedDescriptors)), nil
}
