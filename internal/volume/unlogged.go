package volume

import (
	"cmp"
	"slices"

	"github.com/hybridfs/hybridfs/blockcache"
)

// unloggedChange is a rename or removal that replay cannot redo. The notes of
// the files that it affects must lead to them whether or not it reaches the disk.
type unloggedChange struct {
	reason string
	// affected are regular files whose paths change. newPath says how.
	affected []*inode
	newPath  func(old string) string
	// leaving loses its name. It may be nil.
	leaving *departure
	// moved gets a new name. It may be nil.
	moved *inode
	dirs  []*inode
	apply func() error
}

// makeChange applies the change. If it affects notes:
//  1. A checkpoint leaves them nothing to replay.
//  2. Each is made to name the path both before and after, or its file is written back.
//  3. The change is applied and synced, and the notes are set straight.
func (v *Volume) makeChange(c unloggedChange) error {
	if !v.journaling {
		return v.applyUnlogged(c)
	}
	slices.SortFunc(c.affected, func(a, b *inode) int { return cmp.Compare(a.file.Status().ID, b.file.Status().ID) })
	c.affected = slices.Compact(c.affected)
	for _, in := range c.affected {
		in.gate.Lock()
		defer in.gate.Unlock()
	}
	j := &v.journal
	j.mu.Lock()
	noted := slices.ContainsFunc(c.affected, func(in *inode) bool { return in.record != nil && in.record.noted })
	j.mu.Unlock()
	// Later notes will name paths below a renamed directory, so those must not move back.
	if !noted && (c.reason != slowRename) {
		if err := v.awaitRemovals(); err != nil {
			return err
		}
		return v.applyUnlogged(c)
	}
	if err := v.checkpoint(); err != nil {
		return err
	}
	err := v.widenNotes(c)
	if err == nil {
		err = v.cache.Await(blockcache.AllChanges)
	}
	if err == nil {
		err = v.applyUnlogged(c)
	}
	if err != nil {
		v.straightenNotes(c.affected)
		return err
	}
	if v.logSuffices() {
		v.countSlow(c.reason)
	}
	// If this fails, the next barrier runs a checkpoint, and the notes serve for both outcomes until then.
	j.mu.Lock()
	applied := j.now()
	if c.reason == slowRename {
		j.renamed = applied
	}
	for _, in := range c.affected {
		v.hold(in)
		j.widened = append(j.widened, widenedNote{in, applied})
	}
	vacates := slices.ContainsFunc(c.affected, func(in *inode) bool { return in.pathKeyed })
	if vacates {
		j.vacated = applied
	}
	j.mu.Unlock()
	if vacates {
		_ = v.freePaths() // the change is made, and whoever needs the path meets the same failure
	} else {
		_ = v.checkpoint()
	}
	return nil
}

// freePaths precedes giving a file a name. Where the path is the identity,
// the log must let go of it before another file can take it.
func (v *Volume) freePaths() error {
	j := &v.journal
	j.mu.Lock()
	vacated := j.vacated
	j.mu.Unlock()
	if vacated == 0 {
		return v.awaitMoves()
	}
	if err := v.checkpoint(); err != nil {
		return err
	}
	if err := v.cache.Await(blockcache.AllChanges); err != nil {
		return err
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.vacated == vacated {
		j.vacated = 0
	}
	return nil
}

func (v *Volume) applyUnlogged(c unloggedChange) error {
	if err := c.apply(); err != nil {
		return err
	}
	subject := c.moved
	if d := c.leaving; d != nil {
		v.renameInCache(d.inode)
		if d.inode.file != nil && d.last {
			v.orphan(d.inode)
		}
		if subject == nil || d.inode.file == nil {
			subject = d.inode
		}
	}
	v.changedNames(c.reason, subject, c.dirs...)
	if c.moved != nil && c.moved != subject {
		v.changedNames(c.reason, c.moved, c.dirs...)
	}
	return nil
}

// orphan ends the cache's duty to a deleted file. One with a note keeps it until the removal is durable.
func (v *Volume) orphan(in *inode) {
	j := &v.journal
	j.mu.Lock()
	var released *inode
	if in.record == nil || !in.record.noted {
		v.cache.Apply(blockcache.Tx{Unlink: in.file})
		if in.record != nil {
			released = v.drop(in.record)
		}
	}
	j.mu.Unlock()
	v.release(released)
}

func (v *Volume) widenNotes(c unloggedChange) error {
	j := &v.journal
	for _, in := range c.affected {
		leaves := c.leaving != nil && c.leaving.inode == in
		dies := leaves && c.leaving.last
		j.mu.Lock()
		r := in.record
		if r == nil || !r.noted {
			j.mu.Unlock()
			continue
		}
		// Where a path is the only identity, two candidates could not be told apart.
		widened := !in.pathKeyed && (!leaves || dies) || dies && c.moved == nil
		if before := r.wants; widened {
			for _, path := range before {
				if c.newPath != nil && !dies {
					r.wants = append(slices.Clip(r.wants), c.newPath(path))
				}
			}
			if dies {
				r.flags, r.volatileUntil = r.flags|flagVolatile, unapplied
			}
			if widened = v.notable(r); widened {
				v.put(nil, r)
			} else {
				r.wants = before
			}
		}
		j.mu.Unlock()
		if widened {
			continue
		}
		if err := v.flushPending(in); err != nil {
			return err
		}
		j.mu.Lock()
		r.noted, r.flags = false, 0
		v.put(nil, r)
		j.mu.Unlock()
	}
	return nil
}

// widenedNote is a held inode whose note allows for both outcomes of a change that was applied at a stamp.
type widenedNote struct {
	inode *inode
	at    stamp
}

// straightenSynced follows a checkpoint.
func (v *Volume) straightenSynced(upTo stamp) {
	j := &v.journal
	j.straightening.Lock()
	defer j.straightening.Unlock()
	var inodes []*inode
	j.mu.Lock()
	for ; len(j.widened) > 0 && j.widened[0].at <= upTo; j.widened = j.widened[1:] {
		inodes = append(inodes, j.widened[0].inode)
	}
	j.mu.Unlock()
	v.straightenNotes(inodes)
	v.release(inodes...)
}

func (v *Volume) straightenNotes(inodes []*inode) {
	j := &v.journal
	for _, in := range inodes {
		unlinked := v.isUnlinked(in)
		var released *inode
		j.mu.Lock()
		if r := in.record; r != nil && r.noted && unlinked {
			r.noted = false
			v.put(in.file, r)
			released = v.drop(r)
		} else if r != nil && r.noted && !r.is(flagMoved) {
			before := r.wants
			if v.locateRecord(r); len(r.wants) == 0 {
				r.wants = before
			}
			if !in.unborn {
				r.flags &^= flagVolatile
			}
			v.put(nil, r)
		}
		j.mu.Unlock()
		v.release(released)
	}
}

// notedWithin returns, held, the files with a record that have a name at or below one of the tops.
func (v *Volume) notedWithin(tops ...*inode) []*inode {
	v.journal.mu.Lock()
	defer v.journal.mu.Unlock()
	v.mu.Lock()
	defer v.mu.Unlock()
	var found []*inode
	for r := range v.journal.records {
		if in := r.inode; in != nil && slices.ContainsFunc(tops, func(top *inode) bool { return top != nil && in.within(top) }) {
			in.refs++
			found = append(found, in)
		}
	}
	return found
}

// secure makes a file as durable as fsync would, before it replaces another.
func (v *Volume) secure(in *inode) (needed bool, err error) {
	if in.file == nil || !in.file.Status().Pending || v.opts.Cache.WritePolicy == blockcache.Unsafe {
		return false, nil
	}
	synced, err := in.file.Barrier(blockcache.DataOnly)
	if synced && v.logSuffices() {
		v.countSlow(slowBypass)
	}
	return true, err
}
