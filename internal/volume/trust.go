package volume

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/volume/tree"
)

// This file opens the tree, says how far its facts can be relied on, and gets them to flash.

// memory is the tree, and this mount's terms for it.
type memory struct {
	*tree.Tree
	tree.Eras
	// trusting is set if nobody else changes backing, so that what was checked once stays true.
	trusting bool
	// generation goes with the IDs that this mount gives out.
	generation uint32
	// numbered is the summary's, as of now. See links.go.
	numbered atomic.Uint32
	// left holds the records of the doubts that the last mount left.
	left []blockcache.ID
	// ofContent holds those of them that beginTree is still to void.
	ofContent []tree.Doubt

	logging sync.Mutex
	// summaryID names the summary's record, and logged is its value.
	summaryID blockcache.ID
	logged    tree.Summary

	mu sync.Mutex
	// spaces holds what each file system last showed.
	spaces map[uint64]hdd.Space
}

// stamp is the era of a fact that was just checked. A mount that trusts none stamps all alike, and so rewrites only what has changed.
func (m *memory) stamp() tree.Era {
	if m.trusting {
		return m.Mount
	}
	return m.Usable
}

// trusts reports whether an entry can be served without asking backing.
func (m *memory) trusts(e *tree.Entry) bool {
	return m.trusting && e.Era >= m.Trusted && m.canUse(e)
}

// canUse reports whether an entry can be served while backing is missing.
func (m *memory) canUse(e *tree.Entry) bool {
	return e.Era >= m.Usable && (!e.Linked || e.Attr.ID.Stable() || m.isNumbering(e.Numbered))
}

// trusting reports whether the user has said that nobody else changes backing.
func (o *Options) trusting() bool { return o.Exclusive || o.Revalidate < 0 }

// readTree finds the tree as the last mount left it, less all that is in doubt but the content of files. It writes nothing.
func (v *Volume) readTree() *memory {
	m := &memory{trusting: v.opts.trusting(), generation: rand.Uint32(), spaces: map[uint64]hdd.Space{}}
	var last tree.Summary
	var doubts []tree.Doubt
	found, void := false, len(v.revoked) > 0 || v.changes.now() > 0
	for _, r := range v.cache.Records() {
		switch noteKind(r.Value[0]) {
		case kindSummary:
			m.summaryID = r.ID
			last, found = tree.DecodeSummary(r.Value[1:])
		case kindDoubt:
			d := tree.DecodeDoubt(r.Value[1:])
			doubts, m.left, void = append(doubts, d), append(m.left, r.ID), void || d.Scope == tree.OfEverything
		}
	}
	fresh := !found || last.Worn() || v.opts.Adopt
	if fresh {
		last = tree.Summary{}
	} else {
		m.spaces[0] = last.Space
	}
	m.Tree, m.Eras, m.logged = tree.New(v.cache.Images(), last.Totals), last.Next(last.Exclusive && v.opts.Exclusive, void), last
	if m.numbered.Store(uint32(last.Numbered)); fresh {
		m.Clear()
	}
	if m.Usable == last.Usable {
		slices.SortFunc(doubts, tree.Doubt.Compare)
		for _, d := range doubts {
			if d.Scope == tree.OfContent {
				m.ofContent = append(m.ofContent, d)
			} else {
				m.Void(d, m.Usable)
			}
		}
	}
	return m
}

// beginTree makes this mount's terms durable, before it changes backing or serves anything.
func (v *Volume) beginTree(m *memory) error {
	for _, d := range m.ofContent {
		m.Void(d, m.Usable)
	}
	v.flushTree(m, 0)
	settled := make([]blockcache.Record, len(m.left))
	for i, id := range m.left {
		settled[i].ID = id
	}
	v.putRecords(settled)
	if err := v.cache.Await(blockcache.AllChanges); err != nil {
		return fmt.Errorf("log the state of the tree: %w", err)
	}
	return nil
}

// putRecords logs the tree's records in order, in transactions that a commit is sure to have room for.
func (v *Volume) putRecords(records []blockcache.Record) (ticket blockcache.Ticket) {
	const perTx = 16
	for chunk := range slices.Chunk(records, perTx) {
		ticket = v.cache.Apply(blockcache.Tx{Records: chunk, NoReplay: true})
	}
	return ticket
}

// flushTree hands the tree's changes to the log, and makes room for so many more pinned bytes.
func (v *Volume) flushTree(m *memory, morePinned int64) {
	room := v.cache.Images().Room(morePinned)
	if !m.trusting {
		// Here the tree saves no time, and should cost the data little.
		room = min(room, v.Layout().Capacity/4)
	}
	m.Flush(room, func(totals tree.Totals) { v.logSummary(m, &totals) })
}

// logSummary logs the summary if it has changed. Without totals it keeps the last ones.
func (v *Volume) logSummary(m *memory, totals *tree.Totals) {
	m.logging.Lock()
	defer m.logging.Unlock()
	summary := m.logged
	if summary.Numbered = tree.Era(m.numbered.Load()); totals != nil {
		summary.Exclusive, summary.Eras, summary.Totals, summary.Space = v.opts.Exclusive, m.Eras, *totals, hdd.Space{}
		if v.opts.Exclusive { // only a mount that may start without backing needs it
			summary.Space, _ = m.spaceOf(0)
		}
	}
	if summary == m.logged {
		return
	} else if m.summaryID == 0 {
		m.summaryID = v.cache.NewID()
	}
	m.logged = summary
	v.putRecords([]blockcache.Record{{ID: m.summaryID, Value: summary.Append([]byte{byte(kindSummary)})}})
}

// edited follows changes to the tree. The caller holds no lock of an inode's but entries.
func (v *Volume) edited(m *memory) {
	if dirty, crowded := m.Dirty(); crowded {
		v.flushTree(m, 0)
	} else if dirty {
		v.wakeCheckpoint()
	}
}

// joinTree brings the tree into service, and gives it the inodes that are in use already.
// Nothing is known to be true of those until backing is asked again.
func (v *Volume) joinTree(m *memory) {
	for _, in := range v.subtree(v.root) {
		var old tree.Entry
		if in == v.root {
			old = m.Get(tree.Key{})
		} else if links := in.knownLinks(); len(links) > 0 {
			old = m.entryAt(links[0])
		}
		v.mu.Lock()
		attr := in.lastSeen
		v.mu.Unlock()
		before := m.predecessor(old, attr)
		if in == v.root {
			before.ID, before.Pinned = tree.Root, true
		}
		v.mu.Lock()
		in.identify(m, before)
		in.inherit(m, before)
		if in.known.guessed = in != v.root; v.opts.Detached && in != v.root {
			v.unregister(in)
			in.known.numbered = old.Numbered
			v.register(m, in)
		}
		in.known.checked = in == v.root && v.opts.Detached && m.trusts(&old)
		v.mu.Unlock()
	}
	v.tree.Store(m)
	v.remember(v.root)
}

// confirmInodes looks up what recovery has met while backing is awake anyway, so that it can sleep afterwards. What fails is asked for again.
func (v *Volume) confirmInodes(m *memory) {
	for _, in := range v.subtree(v.root)[1:] {
		if links := in.knownLinks(); len(links) > 0 {
			links[0].dir.entries.RLock()
			found, _, _ := v.find(links[0])
			links[0].dir.entries.RUnlock()
			v.release(found)
		}
	}
	_, _ = v.look(v.root, true)
	if v.opts.Exclusive {
		_ = v.learnExtras(m, v.root, true)
	}
}

// treePart revokes the trust in a tree that a failed SSD could no longer keep up to date.
const treePart logPart = "-tree"

// revokeTree precedes an exclusive mount's changes to backing once its log has failed.
func (v *Volume) revokeTree() error {
	if v.treeRevoked.Load() {
		return nil
	}
	if err := (disk{v}).Revoke(treePart.of(v.cache.Info().Token)); err != nil {
		return fmt.Errorf("the failed SSD holds a tree that this change would make wrong, and that cannot be recorded: %s: %w", err.Error(), syscall.EIO)
	}
	v.treeRevoked.Store(true)
	return nil
}
