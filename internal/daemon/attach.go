package daemon

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/control"
	"github.com/hybridfs/hybridfs/internal/kernel/mounttab"
	"github.com/hybridfs/hybridfs/internal/volume"
)

const attachInterval = time.Second

var (
	errTooLate  = errors.New("the mount has ended")
	errReplaced = errors.New("it was replaced during the check")
)

// attacher looks for the backing directory of a mount that started without it.
// An attempt may hang for ever, so nothing waits for one without a limit.
// It may be nil, and then does nothing.
type attacher struct {
	d *Daemon
	// lastCall is closed to ask for one more attempt, and done when none will follow.
	lastCall, done chan struct{}

	// mu is held to hand a disk and its claim to the daemon, and never during a call on backing.
	mu    sync.Mutex
	ended chan struct{} // closed under mu
}

func startAttacher(d *Daemon) *attacher {
	a := &attacher{d: d, lastCall: make(chan struct{}), done: make(chan struct{}), ended: make(chan struct{})}
	go a.run()
	return a
}

func (a *attacher) run() {
	defer close(a.done)
	defer mounttab.StayInterruptible()()
	for last, told := false, ""; ; {
		err := a.attempt()
		switch {
		case err == nil || a.over():
			return
		case isAbsence(err) || errors.Is(err, errEmpty) || errors.Is(err, errReplaced):
			told = ""
		case err.Error() != told:
			told = err.Error()
			a.d.log.Warn("cannot attach backing; the mount goes on without it, and keeps trying", "error", err)
		}
		if last {
			return
		}
		select {
		case <-time.After(attachInterval):
		case <-a.lastCall:
			last = true
		case <-a.ended:
			return
		}
	}
}

func (a *attacher) over() bool {
	select {
	case <-a.ended:
		return true
	default:
		return false
	}
}

// attempt keeps nothing open unless it succeeds.
func (a *attacher) attempt() error {
	claim, err := a.vet()
	if err != nil {
		return err
	}
	candidate, err := a.d.cfg.openBacking()
	if err != nil {
		return err
	}
	if err = a.recognise(candidate, claim); err == nil {
		err = a.handOver(candidate, claim)
	}
	if err != nil {
		candidate.Close()
	}
	return err
}

// vet repeats the checks that the start could make only on the spelling of the path. They
// come before Recognise, which syncs: a directory that we may not have is left in peace.
func (a *attacher) vet() (claim control.Claim, err error) {
	cfg := a.d.cfg
	if cfg.Backing, err = resolveBacking(cfg.Backing); err != nil {
		return claim, err
	}
	if err := apart("the mount point", cfg.MountPoint, "the backing directory", cfg.Backing); err != nil {
		return claim, err
	}
	if err := apart("the cache directory", cfg.CacheDir, "the backing directory", cfg.Backing); err != nil {
		return claim, err
	}
	if claim, err = control.ClaimOn(cfg.Backing); err != nil {
		return claim, err
	}
	if err := claim.Check(); err != nil {
		return claim, fmt.Errorf("another hybridfs is using it: %w", err)
	}
	mounts, err := mounttab.All()
	if err == nil {
		ours := func(m mounttab.Entry) bool { return m.Backing == a.d.cfg.Backing }
		_, err = checkOverlap(cfg.Backing, claim, slices.DeleteFunc(mounts, ours))
	}
	return claim, err
}

// recognise also makes sure that the claim, which was found before the candidate was opened, is on the candidate.
func (a *attacher) recognise(candidate hdd.Disk, claim control.Claim) error {
	if a.over() {
		return errTooLate
	}
	path := a.d.cfg.Backing
	err := a.d.vol.Recognise(candidate)
	if errors.Is(err, volume.ErrOtherDirectory) && isEmpty(path) {
		return errEmpty
	}
	if now, _ := control.ClaimOn(path); now != claim {
		return errReplaced
	}
	return err
}

func (a *attacher) handOver(candidate hdd.Disk, claim control.Claim) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.over() {
		return errTooLate
	}
	if err := a.d.listen(claim); err != nil {
		return fmt.Errorf("cannot claim it: %w", err)
	}
	a.d.prepareForHangs()
	a.d.devices.disk.Attach(candidate)
	return nil
}

// end leaves the disk as it is from now on. If backing is owed something, it first
// gets one more chance: it may have returned since the last attempt.
func (a *attacher) end() {
	if a == nil {
		return
	}
	if !a.d.vol.Stats().SafeToRemove {
		close(a.lastCall)
		select {
		case <-a.done:
		case <-time.After(answerPatience):
		}
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	close(a.ended)
}
