package volume

import (
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/volume/presence"
)

// This file lets requests go on from what is known while backing is away or hung.

// errMissing is what ask gives in place of backing's answer.
var errMissing = fmt.Errorf("backing is away or hung: %w", syscall.EHOSTDOWN)

// guessLife is how long an answer may be kept that backing could not confirm.
const guessLife = time.Second

// isRemote reports whether a call on the inode may take a round trip, or never return.
func (in *inode) isRemote() bool { return in.pathKeyed || in.quirks.Has(hdd.OpenKeepsName) }

func (v *Volume) isMissing() bool {
	if v.opts.Missing == nil {
		return false
	}
	select {
	case <-v.opts.Missing():
		return true
	default:
		return false
	}
}

// ask makes a call on backing that concerns the inode. If the caller can do without, it returns errMissing
// once backing is found missing. The call may then still be running, so it must change nothing that matters.
func ask[T any](in *inode, canDoWithout bool, call func() (T, error)) (T, error) {
	v := in.volume
	var none T
	switch {
	case !canDoWithout || v.opts.Missing == nil:
		return call()
	case v.isMissing():
		return none, errMissing
	}
	confirmed := func() (T, error) {
		value, err := call()
		// One file can fail in the same way, and the verdict on backing may not be in yet.
		if presence.SuggestsAbsence(err) && v.probe() != nil {
			return none, errMissing
		}
		return value, err
	}
	if !in.isRemote() {
		return confirmed()
	}
	type answer struct {
		value T
		err   error
	}
	answered := make(chan answer, 1)
	v.hold(in)
	go func() {
		value, err := confirmed()
		v.release(in)
		answered <- answer{value, err}
	}()
	select {
	case a := <-answered:
		return a.value, a.err
	case <-v.opts.Missing():
		return none, errMissing
	}
}

// probe returns an error if backing is away. It waits for one that is hung.
func (v *Volume) probe() error {
	if _, err := v.opts.Disk.Root().Statfs(); presence.SuggestsAbsence(err) {
		return err
	}
	return nil
}

// awaitPresence keeps a change that cannot be made from putting anything in doubt.
func (v *Volume) awaitPresence() error {
	if !v.isMissing() {
		return nil
	}
	return v.probe()
}

// mayGuess reports whether what is known may be served unchecked while backing is missing.
func (v *Volume) mayGuess() bool { return v.opts.Missing != nil && v.opts.Revalidate != 0 }

// guessing reports whether err says that the caller is to guess, and notes that it does.
func (v *Volume) guessing(err error) bool {
	if !errors.Is(err, errMissing) {
		return false
	}
	v.guessedAt.Store(new(time.Now()))
	return true
}

// Life is how long the answers so far may be kept, or negative for ever. It is short if backing could not confirm one.
func (v *Volume) Life() time.Duration {
	life := v.opts.Revalidate
	if at := v.guessedAt.Load(); at != nil && time.Since(*at) < guessLife && (life < 0 || life > guessLife) {
		return guessLife
	}
	return life
}
