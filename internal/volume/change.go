package volume

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/volume/presence"
	"github.com/hybridfs/hybridfs/internal/volume/tree"
)

// This file brackets each change to backing, so that no crash leaves a tree that disagrees with it. See the package comment.

// tick orders our changes and our looks at backing.
type tick uint64

// changes is what we have done to backing that the tree on flash cannot vouch for yet.
type changes struct {
	// clock is the last tick. It moves under Volume.mu, and may be read without.
	clock atomic.Uint64
	// inodes holds those whose changes are not settled, and settledAt is the last tick that took one out. Volume.mu guards both.
	inodes    map[*inode]struct{}
	settledAt tick
	// needSyncAll is set by a change that no checkpoint syncs.
	needSyncAll atomic.Bool

	// settling allows one settleChanges.
	settling sync.Mutex

	mu     sync.Mutex
	doubts map[tree.Doubt]*doubt
	inDir  map[tree.ID]int
}

func (c *changes) now() tick  { return tick(c.clock.Load()) }
func (c *changes) tick() tick { return tick(c.clock.Add(1)) }

// change is one call's changes to backing. Fill in the first fields, call begin, and if that succeeds, end.
type change struct {
	// names are given or taken. The caller holds their directories' entries.
	names []link
	// subjects gain or lose those names, or else have their attributes or content changed. Some may be nil.
	subjects []*inode
	// makesDir says that the name goes to a new directory, and links that the subject gets a further name.
	makesDir, links bool
	// whiteout says that a name that is taken goes to a file that we do not see.
	whiteout bool
	what     aspect

	volume *Volume
	inodes []*inode
	doubts []*doubt
}

// aspect is what a change does to its subjects. The zero aspect is a new name or new times.
type aspect uint8

const (
	// ofAccess is a new mode, owner or extended attribute.
	ofAccess aspect = iota + 1
	// ofContent is made through the engine, and ofTimedContent by a caller that sets the times itself.
	ofContent
	ofTimedContent
)

// scope is how much of its subjects' entries the change puts in doubt.
func (c *change) scope() tree.Scope {
	if c.what >= ofContent {
		return tree.OfContent
	}
	return tree.OfAttributes
}

func (c *change) begin(v *Volume) error {
	if c.what < ofContent {
		if err := v.awaitPresence(); err != nil {
			return err
		}
	}
	c.volume, c.subjects = v, slices.DeleteFunc(c.subjects, func(in *inode) bool { return in == nil })
	c.inodes = slices.Clip(c.subjects)
	for _, l := range c.names {
		c.inodes = append(c.inodes, l.dir)
	}
	m := v.tree.Load()
	if m == nil {
		v.revokeUnloadedTree()
	}
	var wanted []wantedDoubt
	v.mu.Lock()
	if m != nil {
		wanted = c.wantedDoubts(m)
	}
	for _, in := range c.inodes {
		c.include(in)
	}
	v.mu.Unlock()
	if len(wanted) == 0 {
		return nil
	}
	if err := c.logDoubts(m, wanted); err != nil {
		c.release()
		return err
	}
	if c.what < ofContent {
		c.voidLinked(m)
	}
	return nil
}

// voidLinked sees to it that a file's other names do not show its old attributes, also if it loses all that we know.
func (c *change) voidLinked(m *memory) {
	for _, in := range c.subjects {
		in.recording.Lock()
		c.volume.mu.Lock()
		seen := in.lastSeen
		c.volume.mu.Unlock()
		if isLinked(&seen) {
			m.VoidLinked(seen.ID)
		}
		in.recording.Unlock()
	}
}

// include needs Volume.mu.
func (c *change) include(in *inode) {
	k, unsettled := &in.known, c.volume.changes.inodes
	k.changing++
	k.checked, k.written = k.checked && c.what >= ofContent, k.written || c.what >= ofContent
	if k.behind = true; slices.Contains(c.subjects, in) || !slices.ContainsFunc(c.names, func(l link) bool { return l.dir == in }) {
		k.scope = max(k.scope, c.scope())
	}
	if _, listed := unsettled[in]; !listed && in.id != 0 && !in.unlinked {
		unsettled[in] = struct{}{}
		c.volume.mayOutgrowTwins(in)
		in.refs++
		c.volume.wakeCheckpoint()
	}
}

// end tells the tree of the outcome, which it returns.
func (c *change) end(outcome error) error {
	v := c.volume
	now := timeOf(v.opts.Cache.Now())
	v.mu.Lock()
	for _, l := range c.names {
		if made := l.dir.children[l.name]; made != nil && outcome == nil && len(c.subjects) == 0 {
			c.include(made)
			c.inodes = append(c.inodes, made)
		}
	}
	for _, in := range c.subjects {
		_, listed := v.changes.inodes[in]
		if in.known.guarded = listed && c.what >= ofContent; c.what == ofAccess {
			in.known.extras = tree.Extras{}
		}
		switch {
		case in.file == nil || outcome != nil && c.what < ofContent:
		case c.what != ofTimedContent:
			in.setCtime(now)
		case in.ownCtime() == nil:
			in.setCtime(in.lastSeen.Ctime)
		}
	}
	v.mu.Unlock()
	if m := v.tree.Load(); m != nil && c.what < ofContent {
		c.record(m, outcome)
	}
	c.release()
	return outcome
}

func (c *change) record(m *memory, outcome error) {
	v := c.volume
	// A call that fails may have been made all the same, or shows that the tree is wrong.
	uncertain := outcome != nil && !errors.Is(outcome, syscall.ENOTEMPTY) && !errors.Is(outcome, errNeedsAll)
	unsynced := uncertain && presence.SuggestsAbsence(outcome)
	for _, l := range c.names {
		v.mu.Lock()
		child := l.dir.children[l.name]
		if child != nil && uncertain {
			child.known.guessed = true
		}
		v.mu.Unlock()
		switch {
		case l.dir.id == 0:
		case uncertain, child == nil && c.whiteout:
			m.Question(l.key(), m.Usable)
		case child == nil:
			m.Remove(l.key())
		default:
			if c.makesDir && child.id != 0 && outcome == nil {
				child.exact.Store(l.dir.exact.Load())
				m.SetListing(child.id, m.stamp(), nil, nil)
			}
			v.remember(child, l)
		}
	}
	for _, in := range c.inodes {
		if in.isDir() && in.id != 0 && (v.isUnlinked(in) || c.misleads(m, in, outcome)) {
			m.Purge(in.id)
		}
		v.remember(in)
		unsynced = unsynced || in.file == nil && !in.isDir() && len(c.names) == 0
	}
	if unsynced && v.opts.Exclusive {
		v.changes.needSyncAll.Store(true)
	}
	v.edited(m)
}

// misleads reports that a failure has put in doubt what the tree has in a directory that was to be removed or renamed.
func (c *change) misleads(m *memory, dir *inode, outcome error) bool {
	if outcome == nil || !slices.Contains(c.subjects, dir) || len(c.names) == 0 {
		return false
	} else if !errors.Is(outcome, syscall.ENOTEMPTY) {
		// If the call was made all the same, nothing tells the directory from the one that has taken its name.
		return dir.pathKeyed && len(c.subjects) > 1 && presence.SuggestsAbsence(outcome)
	}
	empty := true
	m.List(dir.id, tree.Start, tree.Standard{}, func(tree.Name) bool {
		empty = false
		return false
	})
	return empty
}

func (c *change) release() {
	v, all := c.volume, &c.volume.changes
	var at tick
	v.update(func(dead *[]*inode) {
		at = all.tick()
		for _, in := range c.inodes {
			in.known.changing--
			in.known.changedAt = at
			// A removed file's space is not to wait for this.
			if _, listed := all.inodes[in]; listed && in.unlinked {
				delete(all.inodes, in)
				v.unref(in, dead)
			}
		}
	})
	if len(c.doubts) == 0 {
		return
	}
	all.mu.Lock()
	defer all.mu.Unlock()
	for _, d := range c.doubts {
		d.users, d.usedAt = d.users-1, max(d.usedAt, at)
	}
	v.wakeCheckpoint()
}

// make runs do between begin and end.
func (c *change) make(v *Volume, do func() error) error {
	if err := c.begin(v); err != nil {
		return err
	}
	return c.end(do())
}

func timeOf(t time.Time) hdd.Time { return hdd.Time{Sec: t.Unix(), Nsec: uint32(t.Nanosecond())} }
