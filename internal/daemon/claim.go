package daemon

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/hybridfs/hybridfs/internal/control"
	"github.com/hybridfs/hybridfs/internal/control/stats"
	"github.com/hybridfs/hybridfs/internal/kernel/mounttab"
)

const statusTimeout = 10 * time.Second

// claimBacking opens the control socket, and with it takes the backing directory.
// It waits for a daemon that is only draining, and refuses one that is mounted.
func (d *Daemon) claimBacking(ctx context.Context) error {
	backing := d.cfg.Backing
	claim, err := control.ClaimOn(backing)
	if err != nil {
		return fmt.Errorf("backing directory %s: %w", backing, err)
	}
	for deadline := time.Now().Add(leavePatience); ; {
		if d.control, err = control.Listen(claim, d.handleTellingOfBacking); err == nil {
			break
		}
		holder, taken := errors.AsType[*control.TakenError](err)
		if !taken {
			return fmt.Errorf("cannot open the control socket: %w", err)
		}
		asked := time.Now()
		status, err := askStatus(holder.Address)
		switch {
		case err == nil && !status.Mounted:
			d.cfg.Waiting(holder.PID, status.Left)
			deadline = time.Now().Add(leavePatience)
		case asked.After(deadline):
			return fmt.Errorf("backing directory %s is in use by another hybridfs (process %d)%s; unmount that first", backing, holder.PID, whereMounted(backing))
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("interrupted while waiting for process %d to finish with %s", holder.PID, backing)
		case <-time.After(pollInterval + rand.N(pollInterval)):
		}
	}
	mounts, err := mounttab.All()
	if err != nil {
		return err
	}
	d.strangers, err = checkOverlap(backing, claim, mounts)
	return err
}

// handleTellingOfBacking lets a client that waits for the drain say why nothing moves.
// The totals end with the mount, so the replies carry backing's state alone.
func (d *Daemon) handleTellingOfBacking(ctx context.Context, req control.Request, send sender) (control.Reply, error) {
	if req.Op != control.Await {
		return d.handle(ctx, req, send)
	}
	return d.handle(ctx, req, func(reply control.Reply) {
		select {
		case <-d.ready:
			if state := d.devices.disk.State(); state.Missing() {
				reply.Stats = &stats.Mount{BackingState: state}
			}
		default:
		}
		send(reply)
	})
}

func askStatus(address control.Address) (control.Reply, error) {
	call, err := control.Start(address, control.Request{Op: control.Status})
	if err != nil {
		return control.Reply{}, err
	}
	defer call.Close()
	call.Limit(statusTimeout)
	return call.Finish(nil)
}

func whereMounted(backing string) string {
	mounts, _ := mounttab.All()
	for _, m := range mounts {
		if m.Backing == backing {
			return ", already mounted at " + m.Point
		}
	}
	return ""
}

// checkOverlap refuses a second cache on a part of a directory, or on what holds
// it. Any user can make a mount that names any source, so the mounts of those to
// whom the claim does not yield are only returned.
func checkOverlap(backing string, claim control.Claim, mounts []mounttab.Entry) (strangers []mounttab.Entry, err error) {
	for _, m := range mounts {
		switch {
		case !mounttab.Within(backing, m.Backing) && !mounttab.Within(m.Backing, backing):
		case !claim.YieldsTo(uint32(m.UID)):
			strangers = append(strangers, m)
		case m.Backing != backing && !m.Dead():
			return nil, fmt.Errorf("backing directory %s overlaps %s, which is already mounted at %s; unmount that first", backing, m.Backing, m.Point)
		}
	}
	return strangers, nil
}
