package volume

import (
	"errors"
	"slices"

	"github.com/hybridfs/hybridfs/blockcache"
)

// This file logs the unlinks, renames and links of regular files.

// edit takes a name from a regular file, gives it one, or both.
type edit struct {
	inode      *inode
	lose, gain string
	last       bool // lose is the file's last name
	record     *record
}

// errNotLoggable sends a change the slow way.
var errNotLoggable = errors.New("the change cannot be logged")

// logged makes a change to the names of regular files, and records it in their notes.
func (v *Volume) logged(edits []edit, dirs []*inode, apply func() error) error {
	placed, err := v.prepare(edits)
	if err != nil {
		return err
	}
	j := &v.journal
	j.mu.Lock()
	ticket, ahead := v.noteEdits(edits, placed)
	j.mu.Unlock()
	if ahead {
		err = v.cache.Await(ticket)
	}
	if err == nil {
		err = apply()
	}
	j.mu.Lock()
	at := j.tick()
	var gone []*inode
	for _, e := range edits {
		r := e.record
		r.busy--
		r.flags &^= flagYields
		r.moved, e.inode.named = at, at
		if i := slices.Index(r.formers, e.lose); i >= 0 {
			r.left[i] = at
		}
		switch {
		case err != nil:
			if e.gain != "" {
				r.lose(e.gain, at)
			}
			if e.lose != "" {
				r.gain(e.lose)
			}
			r.parting, e.inode.parted = nil, nil
			ticket = v.put(nil, r)
		case len(r.wants) == 0 && !e.last:
			r.stranded = true
		case e.last:
			// The note stays until it is retired. The inode, and its descriptor, need not.
			gone, e.inode.record, r.inode = append(gone, e.inode), nil, nil
			if v.cache.Apply(blockcache.Tx{Unlink: e.inode.file}); r.parting == nil && v.notePartingOf(e.inode, r) {
				v.put(nil, r)
			}
		}
	}
	v.touch(at, dirs...)
	j.mu.Unlock()
	v.release(gone...)
	if err != nil {
		// The application is about to hear that nothing happened, so replay must not make it happen.
		_ = v.cache.Await(ticket)
	}
	return err
}

// prepare runs a checkpoint if the edits could not be replayed without one.
// It returns the last unlogged change on which their directories may depend.
func (v *Volume) prepare(edits []edit) (placed stamp, err error) {
	j := &v.journal
	j.mu.Lock()
	placed = j.unlogged
	// A new name may lie in a directory that the disk does not have yet. Only a file that
	// was never promised can risk that, and not if a checkpoint has set out to promise it.
	depends := placed > j.synced && slices.ContainsFunc(edits, func(e edit) bool {
		r := e.inode.record
		return e.gain != "" && (r == nil || !r.is(flagVolatile) || r.volatileUntil <= j.begun || len(edits) > 1)
	})
	fits := v.fitNotes(edits)
	j.mu.Unlock()
	if fits && !depends {
		return placed, nil
	}
	if err := v.checkpoint(); err != nil {
		return 0, err
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if !v.fitNotes(edits) {
		return 0, errNotLoggable
	}
	return placed, nil
}

// fitNotes reports whether notes can hold the edits. The caller holds journal.mu.
func (v *Volume) fitNotes(edits []edit) bool {
	return !slices.ContainsFunc(edits, func(e edit) bool {
		size := 2*len(e.lose) + len(e.gain) + 128
		if r := e.inode.record; r != nil {
			size += r.size()
		}
		return e.inode.pathKeyed || size > v.cache.Status().MaxRecordBytes
	})
}

// noteEdits logs the edits as if they were made. It reports whether they must be durable before they are.
func (v *Volume) noteEdits(edits []edit, placed stamp) (ticket blockcache.Ticket, ahead bool) {
	records := make([]*record, len(edits))
	wasNoted := false
	for i := range edits {
		e := &edits[i]
		r := v.recordOf(e.inode)
		wasNoted = wasNoted || r.noted
		if e.lose != "" {
			r.lose(e.lose, unapplied)
		}
		if e.gain != "" {
			r.gain(e.gain)
			r.volatileUntil = max(r.volatileUntil, placed)
		}
		if e.last {
			r.wants = nil
			v.notePartingOf(e.inode, r)
		} else if len(r.wants) == 0 {
			v.gainOtherName(r, e.lose)
		}
		r.flags, r.noted, r.moved = r.flags|flagMoved, true, unapplied
		if i > 0 {
			r.flags |= flagYields
		}
		r.busy++
		e.record, records[i] = r, r
	}
	ticket = v.put(nil, records...)
	e, r := edits[0], records[0]
	switch {
	case len(edits) > 1:
		return ticket, true
	case r.is(flagCreated) && r.born == ticket:
		// No snapshot has the file under its old name. But replay may adopt it for one
		// that it makes again, and it must then bring no second name or attribute along.
		return v.journal.removal, e.gain != "" && v.journal.removal != 0
	case e.gain != "" || e.inode.file.Status().Pending && (!r.is(flagCreated) || !e.last):
		return ticket, true
	case wasNoted:
		v.journal.removal = ticket
	}
	return r.settled, r.settled != 0
}

// notePartingOf has the record of a file that is being deleted say how it was left, if that is durable and nothing
// is changing it. Should the disk undo the deletion, recovery then spares a file that someone has edited since.
func (v *Volume) notePartingOf(in *inode, r *record) bool {
	v.mu.Lock()
	unproven := in.unproven
	v.mu.Unlock()
	if unproven || in.unlogged != 0 || !in.gate.TryLock() {
		return false
	}
	defer in.gate.Unlock()
	attr, atRest := in.file.AtRest()
	if atRest {
		r.parting, in.parted = &parting{attr.Size, attr.Mtime}, r
	}
	return atRest
}

// forgetParting precedes a change to a deleted file, which must wait for the ticket. The caller holds journal.mu.
func (v *Volume) forgetParting(in *inode) blockcache.Ticket {
	r := in.parted
	if r == nil {
		return 0
	}
	if r.parting != nil && r.noted {
		r.parting = nil
		r.unparted = v.put(nil, r)
	}
	if !v.cache.Status().Durable(r.unparted) {
		return r.unparted
	}
	return 0
}

func (v *Volume) gainOtherName(r *record, lost string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, l := range r.inode.links {
		if path, ok := l.path(); ok && path != lost {
			r.gain(path)
			return
		}
	}
}

// awaitRemovals precedes an unlogged change. Replay may be going to make a file
// again, and must find neither its place taken nor another's attributes there.
func (v *Volume) awaitRemovals() error {
	v.journal.mu.Lock()
	ticket := v.journal.removal
	v.journal.mu.Unlock()
	if ticket == 0 {
		return nil
	}
	return v.cache.Await(ticket)
}
