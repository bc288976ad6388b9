package volume

import (
	"slices"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/volume/tree"
)

// This file keeps the names of one file together where identities are not stable.
//
// There, only an inode number says that two names share a file, and numbers hold for one mount of
// backing. So the tree trusts the linked files of one numbering: that of the last mount to which backing
// showed any. They can be served from mount to mount, and each is asked for again once a new numbering has begun.

// twinKey is what two inodes have in common if they may be one file. The zero key is for those that we are changing.
type twinKey struct {
	size    int64
	seconds int64
}

// isNumbering reports whether the numbers that a mount saw are the latest. m may be nil.
func (m *memory) isNumbering(mount tree.Era) bool {
	return m != nil && mount != 0 && uint32(mount) == m.numbered.Load()
}

// renumberTwins precedes the entering of a file that backing has shown. It may be in use under the number of an earlier mount.
func (v *Volume) renumberTwins(attr hdd.Attr) {
	if attr.ID.Stable() || !isLinked(&attr) {
		return
	}
	v.mu.Lock()
	twins := slices.Clone(v.unnumbered[twinKey{}])
	// SMB may round the same time either way.
	for seconds := attr.Mtime.Sec - 1; seconds <= attr.Mtime.Sec+1; seconds++ {
		twins = append(twins, v.unnumbered[twinKey{attr.Size, seconds}]...)
	}
	for _, in := range twins {
		in.refs++
	}
	v.mu.Unlock()
	for _, in := range twins {
		_, _ = v.look(in, true) // one that cannot be reached is not the file
	}
	v.release(twins...)
}

// The functions below need Volume.mu.

// inodeOfEntry returns the inode that is in use under the entry's number, or nil.
func (v *Volume) inodeOfEntry(m *memory, e *tree.Entry) *inode {
	if e.Attr.ID.Stable() {
		return v.inodes[e.Attr.ID]
	}
	candidates := v.unnumbered[twinKey{e.Attr.Size, e.Attr.Mtime.Sec}]
	if in := v.inodes[e.Attr.ID]; in != nil && e.Numbered == m.Mount {
		candidates = []*inode{in}
	}
	if i := slices.IndexFunc(candidates, func(in *inode) bool { return in.id == e.ID }); i >= 0 {
		return candidates[i]
	}
	return nil
}

// register lets lookups of its other names find an inode that was made from an entry.
func (v *Volume) register(m *memory, in *inode) {
	switch {
	case !in.pathKeyed || in.known.numbered == m.Mount:
		v.inodes[in.number] = in
	case isLinked(&in.lastSeen):
		in.twins = &twinKey{in.lastSeen.Size, in.lastSeen.Mtime.Sec}
		v.unnumbered[*in.twins] = append(v.unnumbered[*in.twins], in)
	}
}

// mayOutgrowTwins precedes a change to an inode, after which its size and time no longer tell it.
func (v *Volume) mayOutgrowTwins(in *inode) {
	if in.twins != nil && !slices.Contains(v.unnumbered[twinKey{}], in) {
		v.unnumbered[twinKey{}] = append(v.unnumbered[twinKey{}], in)
	}
}

func (v *Volume) unregister(in *inode) {
	if v.inodes[in.number] == in {
		delete(v.inodes, in.number)
	}
	if in.twins == nil {
		return
	}
	for _, key := range []twinKey{*in.twins, {}} {
		if v.unnumbered[key] = slices.DeleteFunc(v.unnumbered[key], func(other *inode) bool { return other == in }); len(v.unnumbered[key]) == 0 {
			delete(v.unnumbered, key)
		}
	}
	in.twins = nil
}

// renumber follows backing's showing of a path-keyed inode.
func (v *Volume) renumber(in *inode) {
	m := v.tree.Load()
	if m == nil || len(in.links) == 0 {
		return
	}
	if in.known.numbered = m.Mount; isLinked(&in.lastSeen) {
		m.numbered.Store(uint32(m.Mount))
	}
	v.unregister(in)
	if in.number = in.lastSeen.ID; v.inodes[in.number] == nil {
		v.inodes[in.number] = in
	}
}

// keyData chooses what the engine knows a path-keyed file by, which was found under l. That is its
// path, but for a linked file of an exclusive mount: whichever name leads to that must find its blocks.
func (in *inode) keyData(l link) {
	v := in.volume
	path, named := l.path()
	if in.pathIdentity = identityOfNoPath(); named {
		in.pathIdentity = identityOfPath(path)
	}
	if in.id == 0 || !named {
		return
	}
	byID := hdd.Identity{Volume: 1<<63 | uint64(in.known.generation), Inode: uint64(in.id)}
	if !v.cache.Holds(byID) {
		if !v.opts.Exclusive || !isLinked(&in.lastSeen) {
			return
		} else if v.cache.Holds(in.pathIdentity) {
			v.cache.Apply(blockcache.Tx{Moves: map[hdd.Identity]hdd.Identity{in.pathIdentity: byID}})
		}
	}
	in.pathIdentity, in.keyedByID = byID, true
}
