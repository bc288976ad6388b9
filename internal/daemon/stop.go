package daemon

import (
	"time"

	"github.com/hybridfs/hybridfs/internal/kernel/mounttab"
)

const (
	// stopGrace is how long a program that still uses the mount may go on after a stop.
	stopGrace = 3 * time.Second
	// cutOffLag lets the cut-off begin that follows the grace.
	cutOffLag = 100 * time.Millisecond
)

// stopServing unmounts, and returns when no request uses the volume any more.
func (d *Daemon) stopServing() {
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		if d.mount.Stop(stopGrace) {
			d.log.Info("cut off the programs that still used the mount; what they had written is kept")
		}
	}()
	if d.cfg.Exclusive {
		d.giveUpIfNothingIsOwed(stopped)
	}
	<-stopped
	d.endServing()
	d.users.Lock()
	defer d.users.Unlock()
	d.log.Info("unmounted", "dirty_bytes", d.vol.Stats().DirtyBytes)
}

// giveUpIfNothingIsOwed ends the requests that wait for a hung backing, such as the read of a
// program that was killed. What the kernel holds is fetched first: storing it may need backing.
func (d *Daemon) giveUpIfNothingIsOwed(stopped <-chan struct{}) {
	select {
	case <-stopped:
	case <-time.After(stopGrace + cutOffLag):
		d.mount.Pull(d.vol.Nodes()...)
	}
	if d.vol.Stats().SafeToRemove {
		d.devices.disk.GiveUp()
	}
}

// prepareForHangs spares a local disk the cost of calls that can be given up.
func (d *Daemon) prepareForHangs() {
	if fsType, networked := mounttab.Networked(d.cfg.Backing); d.cfg.Exclusive && (networked || mounttab.IsFUSE(fsType)) {
		d.devices.disk.AllowGivingUp()
	}
}
