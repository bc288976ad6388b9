package volume

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
)

// This file holds what precedes a change to a regular file.

// admit lets a change to a file in, once recovery could find the file and backing has shown
// that it would take the change. It says how to make the change, and in.gate.RUnlock must follow.
func (v *Volume) admit(in *inode, what target) (blockcache.WriteFlags, error) {
	j := &v.journal
	for located := false; ; located = true {
		in.gate.RLock()
		j.mu.Lock()
		r := in.record
		noted := r != nil && r.noted && !r.stranded
		allowed := r != nil && (r.writable || what == toTimes && r.touchable)
		parting := v.forgetParting(in)
		j.mu.Unlock()
		v.mu.Lock()
		unlinked, unproven := in.unlinked, in.unproven
		v.mu.Unlock()
		switch {
		case parting != 0:
			in.gate.RUnlock()
			if err := v.cache.Await(parting); err != nil {
				return 0, err
			}
			return v.admit(in, what)
		case noted && allowed && !unproven || unlinked:
			return 0, nil
		case allowed && !noted && (located || !v.journaling):
			return blockcache.Direct, nil
		}
		in.gate.RUnlock()
		if err := v.locate(in, what); err != nil {
			return 0, err
		}
	}
}

// ErrImmutable marks an EPERM that any change to the file would meet.
var ErrImmutable = errors.New("the file is immutable")

// askLeave opens the file for writing. What backing refuses now, write-back could never deliver.
func (in *inode) askLeave(what target) (writable bool, err error) {
	err = in.use(hdd.ForWrite, func(hdd.Handle) error { return nil })
	if err == nil || absent(err) {
		return true, nil // the change finds out what became of the file
	} else if what == toTimes && (errors.Is(err, syscall.EACCES) || errors.Is(err, syscall.ETXTBSY)) {
		return false, nil
	} else if errors.Is(err, syscall.EPERM) {
		err = fmt.Errorf("%w: %w", ErrImmutable, err)
	}
	return false, err
}

// locate gives the file a record, and a note if it can have one.
func (v *Volume) locate(in *inode, what target) error {
	if err := v.relieve(); err != nil {
		return err
	}
	// Where fsync does not need backing, neither does the write. A refusal is then met by write-back.
	writable, err := ask(in, v.mayGuess() && v.opts.Cache.WritePolicy.Absorbs() && v.opts.Cache.WritePolicy != blockcache.Flush, func() (bool, error) {
		writable, err := in.askLeave(what)
		// Dirty data that is laid over an out-of-date view would be a conflict from the start.
		if err == nil && !v.opts.trusting() {
			if err = in.file.Verify(); errors.Is(err, blockcache.ErrRemoved) {
				err = nil
			}
		}
		return writable, err
	})
	if errors.Is(err, errMissing) {
		writable = true
	} else if err != nil {
		return err
	}
	v.names.RLock()
	defer v.names.RUnlock()
	j := &v.journal
	for {
		j.mu.Lock()
		// A path is a path-keyed file's identity, so it must be durable before the log relies on it.
		if !v.journaling || !in.pathKeyed || in.named <= j.synced && j.unlogged <= j.synced {
			break
		}
		j.mu.Unlock()
		if _, err := v.checkpointWith(nil, sparingCarriers); err != nil {
			return err
		}
	}
	defer j.mu.Unlock()
	if v.isUnlinked(in) {
		return nil
	}
	v.prove(in)
	r := v.recordOf(in)
	if r.writable, r.touchable = r.writable || writable, true; v.notable(r) {
		if r.noted = true; in.unborn {
			r.flags |= flagVolatile // no barrier has covered it
		}
		v.put(nil, r)
	}
	return nil
}
