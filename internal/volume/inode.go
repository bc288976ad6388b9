package volume

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
)

// inode is one backing file or directory that is in use.
type inode struct {
	volume   *Volume
	identity hdd.Identity
	kind     uint32
	ino      uint64
	// vague is set where identities do not survive a remount, so the cache knows the file by its path.
	vague bool
	// file is nil unless the inode is a regular file.
	file *blockcache.File
	// generations counts the outside changes that a stand-in for file has seen.
	generations uint64
	// outdated is set once no crash can leave the file with a fingerprint from before the mount.
	outdated atomic.Bool
	// ours is set if this mount made the file, and so knows all its names.
	ours atomic.Bool
	// counted is set once backing has shown that it counts a vague file's links.
	counted    atomic.Bool
	descriptor hdd.Descriptor

	// entries is shared by lookups in a directory, and held by changes to it.
	entries sync.RWMutex
	// gate is shared by changes to a file's content, which need its record to stay.
	gate sync.RWMutex

	// Guarded by Volume.mu.
	// pathIdentity is what the cache knows a vague file by.
	pathIdentity hdd.Identity
	lastSeen     hdd.Attr
	links        []link
	children     map[string]*inode
	// refs counts nodes, children, the journal's holds and calls under way.
	refs int
	node *Node
	// leaving is set while we remove one of its names, and unlinked once we have removed the last.
	leaving  int
	unlinked bool
	// unproven is set if someone else has changed the file so lately that backing may not have synced it.
	unproven bool

	// Guarded by journal.mu.
	record *record
	// named and altered are the journal's stamps of the last changes to its names and to itself.
	named, altered stamp
	// unlogged is the stamp of the last change to its attributes that no note records.
	unlogged stamp
	// misnoted is the stamp of the last such change that replaying its note would undo.
	misnoted stamp
}

type link struct {
	dir  *inode
	name string
}

func (in *inode) isDir() bool { return in.kind == syscall.S_IFDIR }

// is reports whether attr, found under one of the inode's names, describes it.
func (in *inode) is(attr hdd.Attr) bool {
	return attr.Mode&syscall.S_IFMT == in.kind && (attr.ID == in.identity || in.vague && !attr.ID.Stable())
}

// inoOf keeps the numbers of nested file systems apart from the root's.
func inoOf(volume, inode uint64) uint64 {
	if volume == 0 {
		return inode
	}
	return (volume*0x9e3779b97f4a7c15 ^ inode) | 1<<63
}

// identityOfPath stands in for an identity that the file system cannot give.
func identityOfPath(path string) hdd.Identity {
	sum := sha256.Sum256([]byte(path))
	return hdd.Identity{Volume: binary.LittleEndian.Uint64(sum[:]), Inode: binary.LittleEndian.Uint64(sum[8:])}
}

// identityOfNoPath is for a vague file whose path may go to another.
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
		volume: v, kind: attr.Mode & syscall.S_IFMT, ino: inoOf(attr.ID.Volume, attr.ID.Inode),
		vague: !attr.ID.Stable(), identity: attr.ID, lastSeen: attr,
		// The file may have been named, and then forgotten, a moment ago.
		named: v.journal.now(),
	}
	// Linux writes back within about half a minute, and all that was before the mount was synced by it.
	changed := time.Unix(attr.Ctime.Sec, int64(attr.Ctime.Nsec))
	in.unproven = changed.After(v.started.Add(-10*time.Millisecond)) && v.opts.Cache.Now().Sub(changed) < time.Minute
	v.inodes[attr.ID] = in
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
	if v.inodes[in.identity] == in {
		delete(v.inodes, in.identity)
	}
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

// Acquire returns an open handle of the inode. Release must follow.
func (in *inode) Acquire(access hdd.Access) (hdd.Handle, error) {
	v := in.volume
	if in == v.root {
		return v.opts.Disk.Root(), nil
	}
	if h := v.descriptors.Cached(&in.descriptor, access); h != nil {
		return h, nil
	}
	v.moving.RLock()
	defer v.moving.RUnlock()
	return in.acquireUnmoved(access)
}

func (in *inode) acquireUnmoved(access hdd.Access) (hdd.Handle, error) {
	if in == in.volume.root {
		return in.volume.opts.Disk.Root(), nil
	}
	return in.volume.descriptors.Acquire(&in.descriptor, access, in.open)
}

// Release ends a use of the handle.
func (in *inode) Release() {
	if in != in.volume.root {
		in.volume.descriptors.Release(&in.descriptor)
	}
}

func (in *inode) use(access hdd.Access, do func(h hdd.Handle) error) error {
	h, err := in.Acquire(access)
	if err != nil {
		return err
	}
	defer in.Release()
	return do(h)
}

// eachName calls try with each known name until one still denotes the inode. The caller holds Volume.moving.
func (in *inode) eachName(try func(dir hdd.Handle, name string) (hdd.Attr, error)) (hdd.Attr, error) {
	for _, l := range in.knownLinks() {
		if attr, err := l.tryUnmoved(try); err == nil && in.is(attr) {
			return attr, nil
		} else if err != nil && !absent(err) {
			return hdd.Attr{}, err
		}
	}
	return hdd.Attr{}, hdd.ErrGone
}

// tryUnmoved calls try with the name. The caller holds Volume.moving.
func (l link) tryUnmoved(try func(dir hdd.Handle, name string) (hdd.Attr, error)) (hdd.Attr, error) {
	dir, err := l.dir.acquireUnmoved(hdd.ForPath)
	if err != nil {
		return hdd.Attr{}, err
	}
	defer l.dir.Release()
	return try(dir, l.name)
}

// absent reports whether an error means that a name does not lead to the kind of file that was asked for.
func absent(err error) bool {
	var errno syscall.Errno
	return errors.Is(err, hdd.ErrGone) || errors.As(err, &errno) &&
		slices.Contains([]syscall.Errno{syscall.ENOENT, syscall.ENOTDIR, syscall.ELOOP, syscall.EISDIR, syscall.ENXIO}, errno)
}

func (in *inode) open(access hdd.Access) (hdd.Handle, error) {
	var h hdd.Handle
	discard := func() {
		if h != nil {
			_ = h.Close() // nothing was written
		}
	}
	_, err := in.eachName(func(dir hdd.Handle, name string) (hdd.Attr, error) {
		discard()
		opened, err := dir.Open(name, access)
		if h = nil; err != nil {
			return hdd.Attr{}, err
		}
		h = opened
		return h.Stat()
	})
	if err != nil {
		discard()
		return nil, err
	}
	return h, nil
}

// stat opens nothing that is not open already.
func (in *inode) stat() (hdd.Attr, error) {
	v := in.volume
	if in == v.root {
		return v.opts.Disk.Root().Stat()
	}
	v.moving.RLock()
	defer v.moving.RUnlock()
	if h := v.descriptors.Cached(&in.descriptor, hdd.ForPath); h != nil {
		defer in.Release()
		return h.Stat()
	}
	return in.eachName(hdd.Handle.StatAt)
}

// Stat is the engine's look at the file.
func (in *inode) Stat(h hdd.Handle) (hdd.Attr, error) {
	attr, err := h.Stat()
	if err != nil || attr.Nlink > 0 {
		return attr, err
	}
	in.volume.mu.Lock()
	defer in.volume.mu.Unlock()
	if in.leaving == 0 && !in.unlinked {
		return attr, hdd.ErrGone
	}
	return attr, nil
}
