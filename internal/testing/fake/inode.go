package fake

import (
	"maps"
	"math"
	"slices"
	"syscall"

	"github.com/hybridfs/hybridfs/hdd"
)

// serial numbers the inodes in order of creation, and is never reused. 0 is no inode.
type serial uint64

// attributes is replaced whole with each change; xattrs is never modified.
type attributes struct {
	mode, uid, gid      uint32
	atime, mtime, ctime hdd.Time
	xattrs              map[string]string
}

// content is a file's bytes. Those past size are zero.
type content struct {
	size  int64
	pages map[int64]*page
}

func (c content) clone() content { return content{c.size, maps.Clone(c.pages)} }

// edit is one change to content: a page write, or else a change of layout.
type edit struct {
	page  *page
	index int64
	// A change of layout zeroes the bytes in [from, to) and sets the size.
	from, to, size int64
}

func (c *content) apply(e edit) {
	if e.page != nil {
		if c.pages == nil {
			c.pages = map[int64]*page{}
		}
		c.pages[e.index] = e.page
		return
	}
	c.size = e.size
	if e.from == e.to {
		return
	}
	for index, p := range c.pages {
		from, to := max(e.from-index*pageSize, 0), min(e.to-index*pageSize, pageSize)
		if from == 0 && to == pageSize {
			delete(c.pages, index)
		} else if from < to {
			c.pages[index] = p.copied()
			clear(c.pages[index][from:to])
		}
	}
}

func (e edit) zeroesPartOf(index int64) bool {
	return max(e.from, index*pageSize) < min(e.to, (index+1)*pageSize)
}

func truncation(size int64) edit { return edit{from: size, to: math.MaxInt64, size: size} }

type inode struct {
	serial serial
	number uint64
	rdev   uint64
	target string
	parent serial // of a directory
	volume serial // the root of the nested file system that it is on, if any

	entered        bool // the client has looked into the directory since it started
	removedOutside bool // the last name that it lost was taken by an outsider
	smb            smbTimes

	links, syncedLinks int // names that lead here
	handles            int

	// history opens with the synced attributes, and ends with the present ones.
	history []attributes

	content, syncedContent content
	unsynced               []edit
	forgot                 bool // a failed sync dropped page writes from unsynced

	entries, syncedEntries map[string]serial
}

func (n *inode) attr() attributes { return n.history[len(n.history)-1] }
func (n *inode) kind() uint32     { return n.history[0].mode & syscall.S_IFMT }
func (n *inode) isDir() bool      { return n.kind() == syscall.S_IFDIR }

func (n *inode) change(now hdd.Time, change func(*attributes)) {
	a := n.attr()
	a.ctime = now
	if change != nil {
		change(&a)
	}
	n.history = append(n.history, a)
}

func (n *inode) modified(now hdd.Time) { n.change(now, func(a *attributes) { a.mtime = now }) }

func (n *inode) sync() {
	for _, e := range n.unsynced {
		n.syncedContent.apply(e)
	}
	n.unsynced = nil
	n.syncAttributes()
}

func (n *inode) syncAttributes() { n.history = []attributes{n.attr()} }

func (n *inode) forgetPages() {
	n.unsynced = slices.DeleteFunc(n.unsynced, func(e edit) bool { return e.page != nil })
	n.forgot = true
}

func (n *inode) clone() *inode {
	c := *n
	c.handles = 0
	c.history, c.unsynced = slices.Clone(n.history), slices.Clone(n.unsynced)
	c.content, c.syncedContent = n.content.clone(), n.syncedContent.clone()
	c.entries, c.syncedEntries = maps.Clone(n.entries), maps.Clone(n.syncedEntries)
	c.dropPages(0, 0)
	return &c
}

// afterPowerCut keeps a prefix of the attribute changes, a prefix of the changes
// of layout, and any subset of the page writes, each regardless of the others.
// It leaves the entries and links to the caller.
func (n *inode) afterPowerCut(data, meta luck) *inode {
	c := n.syncedContent.clone()
	ordered := meta.prefix(len(n.unsynced))
	var lost []edit
	for i, e := range n.unsynced {
		switch {
		case e.page == nil && i < ordered:
			c.apply(e)
		case e.page == nil:
			lost = append(lost, e)
		case slices.ContainsFunc(lost, func(cut edit) bool { return cut.zeroesPartOf(e.index) }):
			// It went to a new block, which the file does not point to yet.
		case data.keeps():
			c.apply(e)
		case data.share > 0 && data.IntN(8) == 0:
			c.apply(edit{page: e.page.torn(c.pages[e.index], data), index: e.index})
		}
	}
	if len(n.unsynced) > 0 {
		c.apply(truncation(c.size))
	}
	return &inode{
		serial: n.serial, number: n.number, rdev: n.rdev, target: n.target, volume: n.volume,
		history: []attributes{n.history[meta.prefix(len(n.history)-1)]},
		content: c, syncedContent: c.clone(),
	}
}
