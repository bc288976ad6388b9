package volume

import (
	"crypto/sha256"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/volume/tree"
)

// inode is one backing file or directory that is in use.
type inode struct {
	volume   *Volume
	identity hdd.Identity
	kind     uint32
	// id is the inode's in the tree, or 0 while it has none. ino is the number that it shows. Only joinTree changes them.
	id  tree.ID
	ino uint64
	// pathKeyed is set where identities do not survive a remount, so the cache knows the file by its path.
	pathKeyed bool
	quirks    hdd.Quirks
	// file is nil unless the inode is a regular file.
	file *blockcache.File
	// generations counts the outside changes that the pass-through cache has seen.
	generations uint64
	// outdated is set once no crash can leave the file with a fingerprint from before the mount.
	outdated atomic.Bool
	// ours is set if this mount made the file, and so knows all its names.
	ours atomic.Bool
	// counted is set once backing has shown that it counts a path-keyed file's links.
	counted    atomic.Bool
	descriptor hdd.Descriptor
	// searched is set once backing has made the directory, listed it or answered a lookup in it.
	searched atomic.Bool
	// exact is set once the directory is known to tell upper case from lower.
	exact atomic.Bool
	// pinnedName is set if a pin needs the inode's entry.
	pinnedName atomic.Bool
	// ctime is nil but for a regular file that we have changed.
	ctime atomic.Pointer[ownCtime]

	// entries is shared by lookups in a directory, and held by changes to it.
	entries sync.RWMutex
	// gate is shared by changes to a file's content, which need its record to stay.
	gate sync.RWMutex
	// recording keeps the copies of the inode that go to the tree in order.
	recording sync.Mutex

	// Guarded by Volume.mu.
	// pathIdentity is what the cache knows a path-keyed file by.
	pathIdentity hdd.Identity
	// keyedByID is set if that follows from the ID, and not from a path.
	keyedByID bool
	// number is the inode's key in Volume.inodes, if it is there. Only a path-keyed one's differs from its identity.
	number hdd.Identity
	// twins is its key in Volume.unnumbered, if it is there.
	twins    *twinKey
	lastSeen hdd.Attr
	known    knowledge
	// atName is what the last lookup found under a path-keyed inode's name.
	atName   occupant
	links    []link
	children map[string]*inode
	// refs counts nodes, children, the journal's holds and calls under way.
	refs int
	// node is the one that lookups give. nodes counts the superseded ones too.
	node  *Node
	nodes int
	// opens counts the programs' descriptors, if the kernel reports them.
	opens int
	// conflict is why our version was first to be set aside.
	conflict Reason
	// leaving is set while we remove one of its names, and unlinked once we have removed the last.
	leaving  int
	unlinked bool
	// kept is set while an unlinked file is open or cached for the sake of programs.
	kept bool
	// unproven is set if someone else has changed the file so lately that backing may not have synced it.
	unproven bool
	// proven counts the outside changes that have set it.
	proven uint64

	// Guarded by journal.mu.
	record *record
	// unborn is set on a new file that carriesItsName, until it is synced.
	unborn bool
	// parted is the record of a deleted file, while that says how the file was left.
	parted *record
	// named and altered are the journal's stamps of the last changes to its names and to itself.
	named, altered stamp
	// unlogged is the stamp of the last change to its attributes that no note records.
	unlogged stamp
	// misnoted is the stamp of the last such change that replaying its note would undo.
	misnoted stamp
}

// occupant tells whether a name still denotes the same file, as far as an unstable identity can.
type occupant struct {
	identity hdd.Identity
	size     int64
	mtime    hdd.Time
}

func occupantOf(attr hdd.Attr) occupant {
	if attr.IsRegular() {
		return occupant{attr.ID, attr.Size, attr.Mtime}
	}
	return occupant{identity: attr.ID}
}

type link struct {
	dir  *inode
	name string
}

func (in *inode) isDir() bool { return in.kind == syscall.S_IFDIR }

// is reports whether attr, found under one of the inode's names, describes it.
func (in *inode) is(attr hdd.Attr) bool {
	return attr.Mode&syscall.S_IFMT == in.kind && (sameFile(attr.ID, in.identity) || in.pathKeyed && !attr.ID.Stable())
}

// inoOf keeps the numbers of nested file systems apart from the root's.
func inoOf(volume, inode uint64) uint64 {
	if volume == 0 {
		return inode
	}
	return (volume*0x9e3779b97f4a7c15 ^ inode) | 1<<63
}

// inoOfBacking is for a file that has no ID. An unstable number is kept apart from the IDs, which such files show otherwise.
func inoOfBacking(volume, inode uint64, stable bool) uint64 {
	if !stable {
		volume = ^volume
	}
	return inoOf(volume, inode)
}

// identityOfPath stands in for an identity that the file system cannot give.
func identityOfPath(path string) hdd.Identity {
	sum := sha256.Sum256([]byte(path))
	return hdd.Identity{Volume: binary.LittleEndian.Uint64(sum[:]), Inode: binary.LittleEndian.Uint64(sum[8:])}
}

// identityOfNoPath is for a path-keyed file whose path may go to another.
func identityOfNoPath() hdd.Identity {
	return hdd.Identity{Volume: rand.Uint64(), Inode: rand.Uint64()}
}

func join(dir, name string) string {
	if dir == "" {
		return name
	}
	return dir + "/" + name
}

func split(path string) (dir, name string) {
	i := strings.LastIndexByte(path, '/')
	return path[:max(i, 0)], path[i+1:]
}

// The functions below need Volume.mu.

func (v *Volume) newInode(attr hdd.Attr) *inode {
	in := &inode{
		volume: v, kind: attr.Mode & syscall.S_IFMT, ino: inoOfBacking(attr.ID.Volume, attr.ID.Inode, attr.ID.Stable()),
		pathKeyed: !attr.ID.Stable(), identity: attr.ID, number: attr.ID, lastSeen: attr, quirks: attr.Quirks,
		atName: occupantOf(attr), known: knowledge{changedAt: v.changes.settledAt},
		// The file may have been named, and then forgotten, a moment ago.
		named: v.journal.now(),
	}
	// Linux writes back within about half a minute, and all that was before the mount was synced by it.
	changed := time.Unix(attr.Ctime.Sec, int64(attr.Ctime.Nsec))
	in.unproven = changed.After(v.started.Add(-10*time.Millisecond)) && v.opts.Cache.Now().Sub(changed) < time.Minute
	in.descriptor.Owner = in
	return in
}

// path is the inode's first known path. It is false for one that has none.
func (in *inode) path() (string, bool) {
	var names []string
	for ; len(in.links) > 0; in = in.links[0].dir {
		names = append(names, in.links[0].name)
	}
	slices.Reverse(names)
	return strings.Join(names, "/"), in == in.volume.root
}

func (l link) path() (string, bool) {
	dir, ok := l.dir.path()
	return join(dir, l.name), ok
}

// within reports whether a known name of the inode is at or below top.
func (in *inode) within(top *inode) bool {
	return in == top || slices.ContainsFunc(in.links, func(l link) bool { return l.dir.within(top) })
}

// bind records that l denotes in. A directory has one name only.
func (v *Volume) bind(l link, in *inode, dead *[]*inode) {
	old := l.dir.children[l.name]
	if old == in {
		return
	}
	l.dir.refs++
	if old != nil {
		v.unbind(l, dead)
	}
	if in.isDir() && len(in.links) > 0 {
		v.unbind(in.links[0], dead)
	}
	if l.dir.children == nil {
		l.dir.children = map[string]*inode{}
	}
	l.dir.children[l.name], in.links = in, append(in.links, l)
}

func (v *Volume) unbind(l link, dead *[]*inode) {
	in := l.dir.children[l.name]
	if in == nil {
		return
	}
	delete(l.dir.children, l.name)
	in.links = slices.DeleteFunc(slices.Clone(in.links), func(o link) bool { return o == l })
	v.unref(l.dir, dead)
}

// unref adds what is no longer used to dead, for bury to close.
func (v *Volume) unref(in *inode, dead *[]*inode) {
	if in.refs--; in.refs > 0 {
		return
	}
	v.retire(in, dead)
	*dead = append(*dead, in)
}

// retire makes sure that no lookup finds the inode again.
func (v *Volume) retire(in *inode, dead *[]*inode) {
	v.unregister(in)
	for len(in.links) > 0 {
		v.unbind(in.links[0], dead)
	}
}

// The functions below take Volume.mu.

// update runs change under the lock, and closes what that left unused.
func (v *Volume) update(change func(dead *[]*inode)) {
	var dead []*inode
	v.mu.Lock()
	change(&dead)
	v.mu.Unlock()
	for _, in := range dead {
		if in.file != nil {
			in.file.Close()
		}
		v.descriptors.Close(&in.descriptor)
	}
}

func (v *Volume) hold(in *inode) {
	v.mu.Lock()
	defer v.mu.Unlock()
	in.refs++
}

func (v *Volume) release(inodes ...*inode) {
	v.update(func(dead *[]*inode) {
		for _, in := range inodes {
			if in != nil {
				v.unref(in, dead)
			}
		}
	})
}

func (v *Volume) isUnlinked(in *inode) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return in.unlinked
}

func (in *inode) knownLinks() []link {
	in.volume.mu.Lock()
	defer in.volume.mu.Unlock()
	return in.links
}

func (v *Volume) pathOf(l link) (string, bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	return l.path()
}

// Name is the inode's path for messages.
func (in *inode) Name() string {
	v := in.volume
	v.mu.Lock()
	path, ok := in.path()
	v.mu.Unlock()
	if ok {
		return path
	}
	v.journal.mu.Lock()
	defer v.journal.mu.Unlock()
	if in.record != nil {
		return in.record.anyPath()
	}
	return join("(deleted)", path)
}
