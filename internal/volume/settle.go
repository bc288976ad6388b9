package volume

import (
	"cmp"
	"errors"
	"maps"
	"math"
	"slices"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/volume/presence"
	"github.com/hybridfs/hybridfs/internal/volume/tree"
)

// This file takes the doubts out of the log again, once backing has made their changes durable and the tree has their results.

// maxHeldDoubtsInDir is how many of a directory's files that are not settled are doubted one by one.
const maxHeldDoubtsInDir = 64

// settleChanges follows a checkpoint that began at a tick. What it cannot settle stays in doubt until the next.
func (v *Volume) settleChanges(upTo tick) {
	m, all := v.tree.Load(), &v.changes
	if m == nil {
		return
	}
	all.settling.Lock()
	defer all.settling.Unlock()
	if all.needSyncAll.Swap(false) {
		if _, err := ask(v.root, true, func() (struct{}, error) { return struct{}{}, v.opts.Disk.SyncAll() }); err != nil {
			all.needSyncAll.Store(true)
			upTo = 0
		}
	}
	due := v.dueInodes(upTo)
	for _, in := range due {
		v.settleInode(m, in, upTo)
	}
	v.release(due...)
	if m.trusting && len(due) > 0 {
		_, _ = v.root.askSpace(true) // after an error the old figures stay
		m.forgetNestedSpace()
	}
	v.narrowDoubts()
	v.flushTree(m, 0)
	v.renewDoubts(upTo)
}

// narrowDoubts lets a later mount serve the files that await write-back without backing.
func (v *Volume) narrowDoubts() {
	var narrowed []*inode
	v.mu.Lock()
	for in := range v.changes.inodes {
		if k := &in.known; v.opts.Exclusive && in.file != nil && k.checked && !k.guessed && k.scope > tree.OfContent {
			k.scope, narrowed = tree.OfContent, append(narrowed, in)
			in.refs++
		}
	}
	v.mu.Unlock()
	slices.SortFunc(narrowed, byID)
	for _, in := range narrowed {
		v.remember(in)
	}
	v.release(narrowed...)
}

func byID(a, b *inode) int { return cmp.Compare(a.id, b.id) }

// dueInodes returns, held, those of which backing has all changes durably.
func (v *Volume) dueInodes(upTo tick) (due []*inode) {
	j := &v.journal
	j.mu.Lock()
	defer j.mu.Unlock()
	v.mu.Lock()
	defer v.mu.Unlock()
	// A directory changes once more when a removed file in it is closed.
	v.ghosts = slices.DeleteFunc(v.ghosts, func(g ghost) bool { return !v.descriptors.IsOpen(&g.inode.descriptor) })
	haunted := map[*inode]bool{}
	for _, g := range v.ghosts {
		haunted[g.dir] = true
	}
	for in := range v.changes.inodes {
		if _, unsynced := j.unsynced[in]; in.isQuietSince(upTo) && in.record == nil && !unsynced && !haunted[in] {
			in.refs++
			due = append(due, in)
		}
	}
	slices.SortFunc(due, byID)
	return due
}

// isQuietSince needs Volume.mu.
func (in *inode) isQuietSince(at tick) bool {
	return in.known.changing == 0 && in.known.changedAt <= at
}

// settleInode gives the tree what backing shows of an inode now that we are done with it.
func (v *Volume) settleInode(m *memory, in *inode, upTo tick) {
	v.mu.Lock()
	known := in.current() && !in.known.written
	v.mu.Unlock()
	if !known {
		_, err := v.look(in, true)
		if errors.Is(err, errMissing) || presence.SuggestsAbsence(err) && !absent(err) && !errors.Is(err, blockcache.ErrStale) {
			return
		}
		known = err == nil
	}
	if known && v.opts.Exclusive {
		_ = v.learnExtras(m, in, true) // they are asked for again when they are needed
	}
	var settled bool
	v.update(func(dead *[]*inode) {
		all := &v.changes
		if _, settled = all.inodes[in]; !settled || !in.isQuietSince(upTo) {
			settled = false
			return
		}
		k := &in.known
		// A look that began before now may show the file as it was before write-back.
		all.settledAt = all.tick()
		k.checked, k.behind, k.changedAt = k.checked && known, k.behind || !known, all.settledAt
		k.guarded, k.written, k.scope = false, false, tree.OfTimes
		delete(all.inodes, in)
		v.unref(in, dead)
	})
	if settled {
		v.rememberUnder(in, nil, math.MaxInt)
	}
}

// renewDoubts leaves the log with the doubts of changes after a tick, and with those that cover the files that are not settled.
func (v *Volume) renewDoubts(upTo tick) {
	all := &v.changes
	all.mu.Lock()
	defer all.mu.Unlock()
	held := v.heldDoubts()
	var records []blockcache.Record
	var added []*doubt
	for _, d := range slices.SortedFunc(maps.Keys(held), tree.Doubt.Compare) {
		if all.doubts[d] == nil {
			made, record := v.addDoubt(d)
			added, records = append(added, made), append(records, record)
		}
	}
	// The new ones come first, since they take the others' place.
	for _, d := range slices.SortedFunc(maps.Keys(all.doubts), tree.Doubt.Compare) {
		if old := all.doubts[d]; old.users == 0 && old.usedAt <= upTo && !held[d] {
			records = append(records, blockcache.Record{ID: old.id})
			delete(all.doubts, d)
			if d.Scope > tree.OfContent {
				all.inDir[d.Dir()]--
			}
			if all.inDir[d.Dir()] == 0 {
				delete(all.inDir, d.Dir())
			}
		}
	}
	ticket := v.putRecords(records)
	for _, d := range added {
		d.ticket = ticket
	}
}

func (v *Volume) heldDoubts() map[tree.Doubt]bool {
	var wanted []wantedDoubt
	v.mu.Lock()
	for in := range v.changes.inodes {
		if !v.opts.Exclusive {
			wanted = append(wanted, wantedDoubt{Doubt: doubtOfEverything})
			break
		}
		wanted = in.appendDoubts(wanted, in.known.scope)
	}
	v.mu.Unlock()
	beside := map[tree.Doubt]int{}
	for _, w := range wanted {
		if w.mayWiden() {
			beside[w.wider]++
		}
	}
	held := map[tree.Doubt]bool{}
	for _, w := range wanted {
		if w.mayWiden() && beside[w.wider] > maxHeldDoubtsInDir {
			w.Doubt = w.wider
		}
		held[w.Doubt] = true
	}
	return held
}

// doubtRecovered puts the files that recovery has handed to write-back in doubt again, and gives them a new ctime.
func (v *Volume) doubtRecovered() {
	j := &v.journal
	j.mu.Lock()
	records := sortedRecords(j.records)
	j.mu.Unlock()
	for _, r := range records {
		c := change{subjects: []*inode{r.inode}, inodes: []*inode{r.inode}, what: ofContent, volume: v}
		v.mu.Lock()
		c.include(r.inode)
		v.mu.Unlock()
		_ = c.end(nil)
	}
	v.renewDoubts(0)
	for _, r := range records {
		v.remember(r.inode, r.inode.knownLinks()...)
	}
	v.flushTree(v.tree.Load(), 0)
}

// changesSettled reports that settleChanges has nothing to do.
func (v *Volume) changesSettled() bool {
	v.changes.mu.Lock()
	defer v.changes.mu.Unlock()
	v.mu.Lock()
	defer v.mu.Unlock()
	return len(v.changes.doubts)+len(v.changes.inodes) == 0
}
