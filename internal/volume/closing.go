package volume

import (
	"errors"
	"slices"
	"time"

	"github.com/hybridfs/hybridfs/hdd"
)

// This file closes the descriptors that no program needs. An open one keeps a deleted file's space
// taken, a program from being run and a disk from being unmounted, and on NFS and SMB it keeps or bars names.

const (
	// idleTime is the least that an unused descriptor stays open. One that is kept is looked at again after keptTime.
	idleTime = time.Second
	keptTime = 10 * time.Second
	// closePatience is how long a change waits for a close that may be on its way from the kernel, or from a reader.
	closePatience = 250 * time.Millisecond
)

// closeUnused closes what has not been used since the last call, and returns when the next one is due, or 0.
func (v *Volume) closeUnused() (next time.Duration) {
	owners, younger := v.descriptors.Unused()
	var idle, doubtful []*inode
	v.mu.Lock()
	for _, owner := range owners {
		// One without references is being closed anyway.
		if in := owner.(*inode); in.refs > 0 {
			in.refs++
			idle = append(idle, in)
		}
	}
	v.mu.Unlock()
	defer v.release(idle...)
	for _, in := range idle {
		switch {
		case in.file == nil:
			v.descriptors.Refresh(&in.descriptor)
		case in.file.Status().Pending:
			// The descriptor follows the file wherever others move it, and hears of a write that fails.
			next = checkpointDelay
		default:
			doubtful = append(doubtful, in)
		}
	}
	inUse := v.openInPrograms(doubtful)
	for _, in := range doubtful {
		// A program reads on from a file that someone else has removed, as on ext4.
		if !inUse[in] {
			v.descriptors.Refresh(&in.descriptor)
		} else if next == 0 {
			next = keptTime
		}
	}
	if younger > 0 {
		return idleTime
	}
	return next
}

func (v *Volume) closeLoop() {
	for due := time.Duration(0); ; {
		var again <-chan time.Time
		if due > 0 {
			again = time.After(due)
		}
		select {
		case <-v.stop:
			return
		case <-again:
		case <-v.descriptors.Idling():
		}
		began := time.Now()
		p := v.loader.enter()
		due = v.closeUnused()
		p.leave()
		// Asking which files are open can take long on a busy machine.
		select {
		case <-v.stop:
			return
		case <-time.After(min(max(idleTime, 100*time.Since(began)), keptTime)):
			due = min(due, max(due-idleTime, 1))
		}
	}
}

// errStillOpen asks for a change to be tried again, with no lock of a file held meanwhile.
var errStillOpen = errors.New("we still have the file open")

// bar closes the inodes' descriptors, and keeps them closed until unbar is called.
func (v *Volume) bar(inodes []*inode, patience time.Duration) (unbar func(), err error) {
	var barred []*inode
	unbar = func() {
		for _, in := range barred {
			v.descriptors.Unbar(&in.descriptor)
		}
	}
	// A reader is soon done. A write-back may be waiting for a lock that the caller holds.
	left := slices.Clone(inodes)
	if !v.await(patience, func() bool {
		left = slices.DeleteFunc(left, func(in *inode) bool {
			if !v.descriptors.Bar(&in.descriptor) {
				return false
			}
			barred = append(barred, in)
			return true
		})
		return len(left) == 0
	}) {
		unbar()
		return nil, errStillOpen
	}
	return unbar, nil
}

// onceClosed repeats a change for as long as it meets an open descriptor. Each
// try keeps new readers out for longer, so that the slowest is done at last.
func onceClosed(change func(patience time.Duration) error) error {
	for patience := closePatience / 16; ; patience = min(2*patience, time.Minute) {
		if err := change(patience); !errors.Is(err, errStillOpen) {
			return err
		}
		time.Sleep(min(patience, closePatience))
	}
}

// await polls done for so long at most. A Manual volume has nobody to wait for.
func (v *Volume) await(patience time.Duration, done func() bool) bool {
	for waited, pause := time.Duration(0), 50*time.Microsecond; !done(); waited, pause = waited+pause, min(2*pause, 10*time.Millisecond) {
		if waited >= patience || v.opts.Cache.Manual {
			return false
		}
		time.Sleep(pause)
	}
	return true
}

// subtree returns the inode and all that is known below it.
func (v *Volume) subtree(top *inode) []*inode {
	v.mu.Lock()
	defer v.mu.Unlock()
	all, seen := []*inode{top}, map[*inode]bool{}
	for i := 0; i < len(all); i++ {
		for _, child := range all[i].children {
			if !seen[child] {
				all, seen[child] = append(all, child), true
			}
		}
	}
	return all
}

// ghost is a removed file that we keep open for a program. On NFS and SMB it has a name until then.
type ghost struct {
	link
	inode *inode
}

// awaitGhosts gives the matching ghosts a moment to go: the kernel tells of a close only after it has returned.
func (v *Volume) awaitGhosts(matches func(g ghost) bool) {
	v.await(closePatience, func() bool {
		v.mu.Lock()
		defer v.mu.Unlock()
		v.ghosts = slices.DeleteFunc(v.ghosts, func(g ghost) bool { return !v.descriptors.IsOpen(&g.inode.descriptor) })
		return !slices.ContainsFunc(v.ghosts, matches)
	})
}

// isGhost reports whether a name that we have removed is still in backing.
func (v *Volume) isGhost(l link) bool {
	if !l.dir.quirks.Has(hdd.OpenBarsRename) {
		return false
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	return slices.ContainsFunc(v.ghosts, func(g ghost) bool { return g.link == l && v.descriptors.IsOpen(&g.inode.descriptor) })
}

// awaitName precedes a use of a name that may be a ghost's.
func (v *Volume) awaitName(l link) {
	if l.dir.quirks.Has(hdd.OpenBarsRename) {
		v.awaitGhosts(func(g ghost) bool { return g.link == l })
	}
}

// awaitEmptied precedes the removal or the renaming of a directory.
func (v *Volume) awaitEmptied(dir *inode) {
	if dir.isDir() {
		v.awaitGhosts(func(g ghost) bool { return g.dir.within(dir) })
	}
}

// letGo closes a removed file that no program can use any more, whatever else still refers to it.
func (v *Volume) letGo(in *inode) {
	v.descriptors.Close(&in.descriptor)
	v.mu.Lock()
	defer v.mu.Unlock()
	in.kept = false
	v.ghosts = slices.DeleteFunc(v.ghosts, func(g ghost) bool { return g.inode == in && !v.descriptors.IsOpen(&in.descriptor) })
}

// isStranded reports a ghost that lives on under names which we have not met. It needs Volume.mu.
func (v *Volume) isStranded(in *inode) bool {
	return !in.unlinked && !slices.ContainsFunc(in.links, func(l link) bool { return !l.isTransient() }) &&
		slices.ContainsFunc(v.ghosts, func(g ghost) bool { return g.inode == in })
}

// dropHiddenName closes a stranded file, which can be opened again by another name. That lowers its link count.
func (v *Volume) dropHiddenName(in *inode) {
	v.descriptors.Hold(&in.descriptor, false)
	v.descriptors.Refresh(&in.descriptor)
	v.mu.Lock()
	defer v.mu.Unlock()
	in.known.checked, in.known.behind = false, true
}

// letGhostsGo ends the last changes to their directories, once no program is left.
func (v *Volume) letGhostsGo() {
	v.mu.Lock()
	ghosts := slices.Clone(v.ghosts)
	v.mu.Unlock()
	for _, g := range ghosts {
		v.letGo(g.inode)
	}
}
