package fake

import (
	"maps"
	"os"
	"slices"
	"syscall"

	"github.com/hybridfs/hybridfs/hdd"
)

const rootSerial serial = 1

// binding gives a name to an inode, or with none removes it.
type binding struct {
	dir   serial
	name  string
	inode serial
}

// resource is something by which one directory operation depends on an earlier
// one: a name, an inode number, or the whole of a directory's entries.
type resource struct {
	dir    serial
	name   string
	number uint64
}

// operation is an atomic change of names. It reaches the disk only if every
// earlier one did that touches something it needs.
type operation struct {
	bindings       []binding
	touches, needs []resource
}

// fileSystem is the backing directory's state.
type fileSystem struct {
	Options
	inodes      map[serial]*inode
	unsynced    []operation
	lastSerial  serial
	lastNumber  uint64
	freeNumbers []uint64
	usedPages   int64
	boots       uint64

	remoteHandles []*handle // those that the client of a server has open
	doomed        []doom
	lastHidden    uint32 // numbers the .nfs names
}

func newFileSystem(opts Options, now hdd.Time) *fileSystem {
	fs := &fileSystem{Options: opts, inodes: map[serial]*inode{}, lastNumber: 1}
	root := fs.newInode(syscall.S_IFDIR|0o755, uint32(os.Getegid()), now)
	root.links, root.syncedLinks = 1, 1
	return fs
}

func (fs *fileSystem) newInode(mode, gid uint32, now hdd.Time) *inode {
	fs.lastSerial++
	n := &inode{
		serial:  fs.lastSerial,
		history: []attributes{{mode: mode, uid: uint32(os.Geteuid()), gid: gid, atime: now, mtime: now, ctime: now}},
	}
	if last := len(fs.freeNumbers) - 1; last >= 0 {
		n.number, fs.freeNumbers = fs.freeNumbers[last], fs.freeNumbers[:last]
	} else {
		fs.lastNumber++
		n.number = fs.lastNumber
	}
	if n.isDir() {
		n.entries, n.syncedEntries = map[string]serial{}, map[string]serial{}
	}
	fs.inodes[n.serial] = n
	return n
}

// release frees an inode that has neither a name nor a handle. Its bytes stay
// for as long as a power cut could bring a name back.
func (fs *fileSystem) release(n *inode) {
	if n.links == 0 && n.handles == 0 {
		fs.freeNumbers = append(fs.freeNumbers, n.number)
		fs.usedPages -= int64(len(n.content.pages))
	}
}

func (fs *fileSystem) edit(n *inode, e edit) {
	fs.usedPages -= int64(len(n.content.pages))
	n.content.apply(e)
	fs.usedPages += int64(len(n.content.pages))
	n.unsynced = append(n.unsynced, e)
}

// bind changes names in one operation. One that joins two directories passes
// them as anchors: it needs their own names, or it could move a file to nowhere.
func (fs *fileSystem) bind(now hdd.Time, bindings []binding, anchors ...*inode) {
	op := operation{bindings: bindings}
	var replaced []*inode
	for _, dir := range anchors {
		for ; dir != nil; dir = fs.inodes[dir.parent] {
			op.needs = append(op.needs, resource{number: dir.number})
		}
	}
	concern := func(r resource) { op.touches, op.needs = append(op.touches, r), append(op.needs, r) }
	for _, b := range bindings {
		dir := fs.inodes[b.dir]
		concern(resource{dir: b.dir, name: b.name})
		op.touches = append(op.touches, resource{dir: b.dir})
		if old := fs.inodes[dir.entries[b.name]]; old != nil {
			concern(resource{number: old.number})
			old.links--
			fs.relinked(old, now)
			replaced = append(replaced, old)
		}
		if n := fs.inodes[b.inode]; n != nil {
			concern(resource{number: n.number})
			n.links++
			n.parent = b.dir
			fs.relinked(n, now)
		}
		b.applyTo(dir.entries)
		if !fs.StillDirectories {
			dir.modified(now)
		}
		if fs.Personality.Remote() {
			dir.syncAttributes()
		}
	}
	for _, old := range replaced {
		if old.links == 0 && old.isDir() {
			op.needs = append(op.needs, resource{dir: old.serial})
		}
		fs.release(old)
	}
	if fs.Personality.Remote() {
		fs.commit(op)
	} else {
		fs.unsynced = append(fs.unsynced, op)
	}
}

// relinked moves the ctime of an inode that has gained or lost a name.
func (fs *fileSystem) relinked(n *inode, now hdd.Time) {
	if fs.Personality != ExFAT {
		n.change(now, nil)
	}
	if fs.Personality.Remote() {
		n.syncAttributes()
	}
}

func (b binding) applyTo(entries map[string]serial) {
	if b.inode == 0 {
		delete(entries, b.name)
	} else {
		entries[b.name] = b.inode
	}
}

func (fs *fileSystem) commit(op operation) {
	var replaced []*inode
	for _, b := range op.bindings {
		entries := fs.inodes[b.dir].syncedEntries
		if old := fs.inodes[entries[b.name]]; old != nil {
			old.syncedLinks--
			replaced = append(replaced, old)
		}
		if n := fs.inodes[b.inode]; n != nil {
			n.syncedLinks++
		}
		b.applyTo(entries)
	}
	for _, old := range replaced {
		if old.syncedLinks == 0 {
			delete(fs.inodes, old.serial)
		}
	}
}

type resourceSet map[resource]bool

func (s resourceSet) hasAny(list []resource) bool {
	return slices.ContainsFunc(list, func(r resource) bool { return s[r] })
}

func (s resourceSet) add(list []resource) {
	for _, r := range list {
		s[r] = true
	}
}

// syncEntries commits the operations on dir's entries and those that they depend on, and no others.
func (fs *fileSystem) syncEntries(dir *inode) {
	wanted := resourceSet{{dir: dir.serial}: true}
	forced := make([]bool, len(fs.unsynced))
	for i, op := range slices.Backward(fs.unsynced) {
		if forced[i] = wanted.hasAny(op.touches); forced[i] {
			wanted.add(op.needs)
		}
	}
	var rest []operation
	for i, op := range fs.unsynced {
		if forced[i] {
			fs.commit(op)
		} else {
			rest = append(rest, op)
		}
	}
	fs.unsynced = rest
}

func (fs *fileSystem) syncAll() {
	for _, op := range fs.unsynced {
		fs.commit(op)
	}
	fs.unsynced = nil
	for _, n := range fs.inodes {
		n.sync()
	}
}

func (fs *fileSystem) clone() *fileSystem {
	c := *fs
	c.inodes, c.unsynced = make(map[serial]*inode, len(fs.inodes)), slices.Clone(fs.unsynced)
	c.remoteHandles, c.doomed = nil, slices.Clone(fs.doomed)
	for s, n := range fs.inodes {
		c.inodes[s] = n.clone()
	}
	c.recount()
	return &c
}

// recount finds the free space and inode numbers of a file system on which nothing is open.
func (fs *fileSystem) recount() {
	taken := make([]bool, fs.lastNumber+1)
	fs.usedPages, fs.freeNumbers = 0, nil
	for _, n := range fs.inodes {
		if n.links > 0 {
			taken[n.number] = true
			fs.usedPages += int64(len(n.content.pages))
		}
	}
	for number := fs.lastNumber; number > 1; number-- {
		if !taken[number] {
			fs.freeNumbers = append(fs.freeNumbers, number)
		}
	}
}

// survivingBindings picks the unsynced operations that reached the disk, and sorts their effects by directory.
func (fs *fileSystem) survivingBindings(l luck) map[serial][]binding {
	ops := fs.unsynced
	if l.IntN(3) == 0 { // as a journal would
		ops, l.share = ops[:l.prefix(len(ops))], 1
	}
	kept, missing := map[serial][]binding{}, resourceSet{}
	for _, op := range ops {
		if !l.keeps() || missing.hasAny(op.needs) {
			missing.add(op.touches)
			continue
		}
		for _, b := range op.bindings {
			kept[b.dir] = append(kept[b.dir], b)
		}
	}
	return kept
}

func (fs *fileSystem) afterPowerCut(names, data, meta luck) *fileSystem {
	after := &fileSystem{
		Options: fs.Options, inodes: map[serial]*inode{},
		lastSerial: fs.lastSerial, lastNumber: fs.lastNumber, boots: fs.boots + 1,
	}
	kept := fs.survivingBindings(names)
	var reach func(s, parent serial)
	reach = func(s, parent serial) {
		n := after.inodes[s]
		if n == nil {
			n = fs.inodes[s].afterPowerCut(data, meta)
			after.inodes[s] = n
			if !fs.StableInodes() {
				// sshfs counts up from the start again, so old numbers denote other files.
				n.number = uint64(len(after.inodes) + 1)
				after.lastNumber = max(after.lastNumber, n.number)
			}
		}
		n.links, n.syncedLinks, n.parent = n.links+1, n.links+1, parent
		if !n.isDir() {
			return
		}
		n.entries = maps.Clone(fs.inodes[s].syncedEntries)
		for _, b := range kept[s] {
			b.applyTo(n.entries)
		}
		n.syncedEntries = maps.Clone(n.entries)
		for _, name := range slices.Sorted(maps.Keys(n.entries)) {
			reach(n.entries[name], s)
		}
	}
	reach(rootSerial, 0)
	after.recount()
	return after
}
