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
//
// An exclusive mount may have nothing but the path to claim, so it always takes that
// first. Other mounts only look whether the path is taken, and do so before they hold
// the directory: two daemons never wait for each other.
func (d *Daemon) claimBacking(ctx context.Context) (err error) {
	backing := d.cfg.Backing
	claim, take := control.ClaimOnPath(backing), control.Claim.Check
	if d.cfg.Exclusive {
		take = d.listen
	}
	if err := d.awaitClaim(ctx, claim, take); err != nil {
		return err
	}
	if d.without == nil {
		if claim, err = control.ClaimOn(backing); err != nil {
			return fmt.Errorf("backing directory %s: %w", backing, err)
		}
		if err := d.awaitClaim(ctx, claim, d.listen); err != nil {
			return err
		}
	}
	mounts, err := mounttab.All()
	if err != nil {
		return err
	}
	d.strangers, err = checkOverlap(backing, claim, mounts)
	return err
}

func (d *Daemon) listen(claim control.Claim) error {
	socket, err := control.Listen(claim, d.handleTellingOfBacking)
	if err == nil {
		d.sockets = append(d.sockets, socket)
	}
	return err
}

// awaitClaim waits for a daemon that is only draining, and refuses one that is mounted.
func (d *Daemon) awaitClaim(ctx context.Context, claim control.Claim, take func(control.Claim) error) error {
	backing := d.cfg.Backing
	for deadline := time.Now().Add(leavePatience); ; {
		err := take(claim)
		if err == nil {
			return nil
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
}

// handleTellingOfBacking lets a client that waits for the drain say why nothing moves.
// The totals end with the mount, so the replies carry backing's state alone.
func (d *Daemon) handleTellingOfBacking(ctx context.Context, req control.Request, send sender) (control.Reply, error) {
	if req.Op != control.Await {
		return d.handle(ctx, req, send)
	}
	last, err := d.handle(ctx, req, func(reply control.Reply) { send(d.withMissingBacking(reply)) })
	return d.withMissingBacking(last), err
}

func (d *Daemon) withMissingBacking(reply control.Reply) control.Reply {
	select {
	case <-d.ready:
		if state := d.devices.disk.State(); state.Missing() {
			reply.Stats = &stats.Mount{BackingState: state}
		}
	default:
	}
	return reply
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
		case m.Backing == backing && !claim.OnPath(): // the claim has settled that
		case !m.Dead():
			return nil, fmt.Errorf("backing directory %s overlaps %s, which is already mounted at %s; unmount that first", backing, m.Backing, m.Point)
		}
	}
	return strangers, nil
}
