package volume

import (
	"math"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/volume/tree"
)

// This file keeps inodes and their entries in the tree in step. While an inode is in use it is the authority, and its entry a copy.

// knowledge is how well an inode's lastSeen is known to hold. Volume.mu guards it.
type knowledge struct {
	// checked is set if backing, or a trusted entry, has shown lastSeen since our last change to the attributes.
	checked bool
	// guessed is set until backing confirms the name under which the inode was found.
	guessed bool
	// changing counts our changes under way, and changedAt is when the last one ended or was settled.
	changing  int32
	changedAt tick
	// guarded is set while doubts in the log cover the inode's entry.
	guarded bool
	// written is set if backing may go on changing it after our call has returned.
	written bool
	// uncounted is set if we have given the file names that backing does not count. Any of them may change it unseen.
	uncounted bool
	// behind is set from a change until backing has shown its result.
	behind bool
	// scope is how much of the entry must stay in doubt until the inode is settled.
	scope tree.Scope

	// numbered is the mount that saw the number in lastSeen.
	numbered   tree.Era
	generation uint32
	extras     tree.Extras
	// listedAt is when this mount last listed the directory in backing.
	listedAt time.Time
}

// ownCtime is shown in place of backing's ctime, until someone else changes the file.
type ownCtime struct {
	time hdd.Time
	// generation is the count of outside changes when it was set.
	generation uint64
}

func (l link) key() tree.Key {
	return tree.Key{Dir: l.dir.id, Name: l.name, Exact: l.dir.exact.Load()}
}

// entryAt returns what is known of a name. m may be nil.
func (m *memory) entryAt(l link) tree.Entry {
	if m == nil || l.dir.id == 0 {
		return tree.Entry{}
	}
	return m.Get(l.key())
}

func isLinked(attr *hdd.Attr) bool { return attr.Nlink > 1 && !attr.IsDir() }

// isTransient reports a name that a network file system gives to a removed file while it is open, and takes away by itself.
func (l link) isTransient() bool {
	return l.dir.isRemote() && (strings.HasPrefix(l.name, ".nfs") || strings.HasPrefix(l.name, ".fuse_hidden"))
}

// predecessor returns what the tree knew of the file that attr describes, which was found where old was. It may be nothing.
func (m *memory) predecessor(old tree.Entry, attr hdd.Attr) tree.Entry {
	stable := attr.ID.Stable()
	sameContent := func(e tree.Entry) bool {
		return e.State == tree.Described && e.Attr.Size == attr.Size && e.Attr.Mtime.SameRounded(attr.Mtime)
	}
	if isLinked(&attr) {
		if e := m.Linked(attr.ID); e.Kind() == attr.Mode&syscall.S_IFMT && (stable || e.Numbered == m.Mount && sameContent(e)) {
			return e
		}
	}
	switch {
	case old.ID == 0 || old.Kind() != attr.Mode&syscall.S_IFMT || old.Attr.ID.Stable() != stable:
	case stable && old.Attr.ID == attr.ID:
		return old
	// The name is all that tells such a file. One that a crash left in doubt, or that others may share, could lead to two with one ID.
	case !stable && old.Era >= m.Usable && (!old.Linked || isLinked(&attr) && sameContent(old)):
		return old
	}
	return tree.Entry{}
}

// The functions below need Volume.mu.

// identify gives an inode its predecessor's ID, or a new one.
func (in *inode) identify(m *memory, before tree.Entry) {
	k := &in.known
	if in.id, k.generation = before.ID, before.Generation; in.id == 0 {
		in.id = m.NewID(in.isDir())
	}
	if before.State != tree.Described {
		k.generation = m.generation
	}
	if in.pathKeyed && in.id != 0 && (in.nodes == 0 || in.id == tree.Root) {
		in.ino = in.volume.inoOfID(in.id)
	}
}

// inherit gives an inode all else that still holds of its predecessor.
func (in *inode) inherit(m *memory, before tree.Entry) {
	k := &in.known
	in.pinnedName.Store(before.Pinned)
	if before.State != tree.Described || before.Era < m.Usable || before.Attr.Ctime != in.lastSeen.Ctime {
		return
	}
	if k.extras = before.Extras; m.trusts(&before) {
		in.exact.Store(before.Exact)
	} else {
		k.extras.Era = min(k.extras.Era, m.Usable)
	}
	if before.Ctime != (hdd.Time{}) && in.file != nil {
		in.setCtime(before.Ctime)
	}
}

// inoOfID is the number that a file without a stable one shows.
func (v *Volume) inoOfID(id tree.ID) uint64 {
	if v.root.pathKeyed {
		return uint64(id)
	}
	return 1<<62 | uint64(id)
}

// saw takes in what a call that began at a tick has shown of the inode.
func (v *Volume) saw(in *inode, attr hdd.Attr, began tick) {
	k, last := &in.known, &in.lastSeen
	timely := k.changing == 0 && k.changedAt <= began
	if !timely && k.checked {
		return
	}
	_, ours := v.changes.inodes[in]
	if attr.Ctime != last.Ctime && (!ours || k.checked && (attr.Mode != last.Mode || attr.UID != last.UID || attr.GID != last.GID || attr.Nlink != last.Nlink)) {
		// Someone else has changed it.
		in.ctime.Store(nil)
		k.extras = tree.Extras{}
	}
	if *last, k.checked, k.behind = attr, timely, k.behind && !timely; in.pathKeyed {
		v.renumber(in)
	}
}

// current reports whether lastSeen is what backing would show now, if nobody else has changed it.
func (in *inode) current() bool {
	if !in.known.checked || in.known.guessed || in.known.uncounted || in.id == 0 || in.unlinked {
		return false
	} else if in.pathKeyed && isLinked(&in.lastSeen) && !in.volume.tree.Load().isNumbering(in.known.numbered) {
		return false
	} else if in.file == nil {
		return true
	}
	s, seen := in.file.Status(), &in.lastSeen
	return !s.Gone && s.Known.Size == seen.Size && s.Known.Mtime == seen.Mtime && s.Known.Ctime == seen.Ctime
}

// entry is the inode as the tree is to have it. Until a change of ours is durable on backing, it is no more than usable.
func (in *inode) entry(m *memory) tree.Entry {
	e := tree.Entry{
		State: tree.Described, Era: m.Usable, Pinned: in.pinnedName.Load(), Linked: isLinked(&in.lastSeen), Unsure: in.known.guessed,
		ID: in.id, Generation: in.known.generation, Attr: in.lastSeen, Exact: in.exact.Load(), Extras: in.known.extras,
	}
	if _, unsettled := in.volume.changes.inodes[in]; m.trusting && !unsettled && in.current() {
		e.Era = m.Mount
	} else if e.Uncounted = in.known.uncounted; e.Uncounted || !unsettled && in.known.behind {
		e.Era = 0
	}
	if own := in.ownCtime(); own != nil {
		e.Ctime = own.time
	}
	if e.Linked && in.pathKeyed {
		e.Numbered = in.known.numbered
	}
	return e
}

// The functions below take Volume.mu, if they need it.

// ownCtime returns nil if backing's ctime is the one to show.
func (in *inode) ownCtime() *ownCtime {
	own := in.ctime.Load()
	if own != nil {
		if generation, _ := in.file.Edits(); in.generations+generation != own.generation {
			return nil
		}
	}
	return own
}

// setCtime is for a regular file.
func (in *inode) setCtime(t hdd.Time) {
	generation, _ := in.file.Edits()
	in.ctime.Store(&ownCtime{t, in.generations + generation})
}

// remember copies the inode to the tree. found are names that it was just found under or given;
// the caller holds their directories' entries. Under other names, only an entry that is there is brought up to date.
func (v *Volume) remember(in *inode, found ...link) { v.rememberUnder(in, found, 2) }

// rememberUnder is remember for up to so many other names. Those of a linked file share an entry, so any one will do.
func (v *Volume) rememberUnder(in *inode, found []link, others int) {
	m := v.tree.Load()
	if m == nil {
		return
	}
	in.recording.Lock()
	v.mu.Lock()
	e, links, named := in.entry(m), in.links, in.id != 0 && !in.unlinked
	v.mu.Unlock()
	put := func(l link, store func(tree.Key, tree.Entry)) {
		if under := e; l.dir.id != 0 && named {
			if l.isTransient() {
				under.Era, under.Unsure = m.Usable, true
			}
			store(l.key(), under)
		}
	}
	for _, l := range found {
		put(l, m.Put)
	}
	for _, l := range links[:min(len(links), others)] {
		if !slices.Contains(found, l) {
			put(l, m.Update)
		}
	}
	if in == v.root {
		m.Put(tree.Key{}, e)
	}
	in.recording.Unlock()
	m.Touch(in.keysAbove)
	v.edited(m)
}

// keysAbove returns the names of the nearest directories above the inode, without which its entry cannot be reached.
func (in *inode) keysAbove() (keys []tree.Key) {
	const most = 32
	in.volume.mu.Lock()
	defer in.volume.mu.Unlock()
	for ; len(in.links) > 0 && len(keys) < most; in = in.links[0].dir {
		keys = append(keys, in.links[0].key())
	}
	return keys
}

// rememberAbsent follows backing's word that there is no such name. old is what the tree had. The caller holds the directory's entries.
func (v *Volume) rememberAbsent(l link, old *tree.Entry) {
	m := v.tree.Load()
	switch {
	case m == nil || l.dir.id == 0:
		return
	case m.trusting:
		m.Put(l.key(), tree.Entry{State: tree.Absent, Era: m.Mount})
	case old.Exists() || old.Unsure:
		m.Remove(l.key())
	default:
		return
	}
	v.edited(m)
}

// contradicted follows backing's word that none of the inode's names leads to it any more.
func (v *Volume) contradicted(in *inode) {
	v.mu.Lock()
	// A removal of our own takes the name from backing a moment before it takes it from us.
	news := !in.known.guessed && in.leaving == 0
	in.known.guessed = in.known.guessed || news
	v.mu.Unlock()
	if news {
		v.rememberUnder(in, nil, math.MaxInt)
	}
}

// pinName keeps the inode's entry in the tree along with those above it, or lets the inode's go.
func (v *Volume) pinName(in *inode, pinned bool) {
	for in != v.root && in.pinnedName.Swap(pinned) != pinned {
		v.rememberUnder(in, nil, math.MaxInt)
		links := in.knownLinks()
		if !pinned || len(links) == 0 {
			return
		}
		in = links[0].dir
	}
}
