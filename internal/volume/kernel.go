package volume

import (
	"bytes"
	"errors"
	"sync"
	"syscall"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
)

// This file follows what the kernel holds of a file: its descriptors, and its copy of the size, the mtime and the pages.

// Kernel describes the caller of a volume.
type Kernel struct {
	// KeepsCopies is set if it makes changes to a copy of its own, and takes no new size or mtime from us.
	KeepsCopies bool
	// ReportsOpens is set if it calls Opened and Closed for regular files.
	ReportsOpens bool
	// OpenAmong otherwise returns those of the inode numbers that a program has open. It may be nil.
	OpenAmong func(inos []uint64) []uint64
}

// Serve precedes the first request.
func (v *Volume) Serve(k Kernel) { v.kernel.Store(&k) }

// NeedsOpens reports whether backing makes it worth the kernel's while to report each open:
// a file that is removed must then be kept open for a program, and for nothing else.
func (v *Volume) NeedsOpens() bool { return v.root.quirks.Has(hdd.OpenKeepsName) }

// Opened counts a descriptor of a program. After ESTALE the name must be looked up again.
func (v *Volume) Opened(n *Node) error {
	in := n.inode
	v.mu.Lock()
	in.opens++
	leaving, links := in.leaving > 0, in.links
	v.mu.Unlock()
	if !in.quirks.Has(hdd.OpenKeepsName) {
		return nil
	}
	// A removal that is under way may have found nobody to keep the file for.
	for i := 0; leaving && i < len(links); i++ {
		links[i].dir.entries.RLock()
		links[i].dir.entries.RUnlock() //nolint:staticcheck // only the wait matters
	}
	v.mu.Lock()
	lost := in.unlinked && !in.kept
	v.mu.Unlock()
	if lost {
		v.Closed(n)
		return syscall.ESTALE
	}
	return nil
}

// Closed follows Opened.
func (v *Volume) Closed(n *Node) {
	in := n.inode
	v.mu.Lock()
	in.opens = max(in.opens-1, 0)
	unused := !in.mayBeOpen()
	unlinked, stranded := in.unlinked, v.isStranded(in)
	v.mu.Unlock()
	if unused && unlinked {
		v.letGo(in)
	} else if unused && stranded {
		defer v.loader.enter().leave()
		// After a failure, write-back still needs the descriptor.
		if !in.file.Status().Pending || in.flush() == nil {
			v.dropHiddenName(in)
		}
	}
}

// mayBeOpen reports whether a program may be using an inode that the caller holds once. It needs Volume.mu.
func (in *inode) mayBeOpen() bool {
	if in.quirks.Has(hdd.OpenKeepsName) && (in.file == nil || in.volume.kernel.Load().ReportsOpens) {
		return in.opens > 0
	}
	return in.nodes > 0
}

// openInPrograms returns those of the regular files that a program has open.
func (v *Volume) openInPrograms(files []*inode) map[*inode]bool {
	k, open, byIno := v.kernel.Load(), map[*inode]bool{}, map[uint64]*inode{}
	var inos []uint64
	v.mu.Lock()
	for _, in := range files {
		if open[in] = in.opens > 0; !k.ReportsOpens && in.nodes > 0 {
			inos, byIno[in.ino] = append(inos, in.ino), in
		}
	}
	v.mu.Unlock()
	if len(inos) > 0 && k.OpenAmong != nil {
		for _, ino := range k.OpenAmong(inos) {
			open[byIno[ino]] = true
		}
	}
	return open
}

// view is the kernel's copy of a regular file. Volume.mu guards it.
type view struct {
	// generation counts the outside changes that its pages reflect.
	generation uint64
	size       int64
	mtime      hdd.Time
	// misdated is set if it has caught up with an outside change in all but the mtime.
	misdated bool
	// superseded is set once lookups no longer give this node. Its writes are then set aside.
	superseded bool
}

// Drift is how a file differs from the kernel's copy, after someone else has changed it.
type Drift struct {
	generation uint64
	// Pages is set if the kernel must forget the pages, and then call CaughtUp.
	Pages bool
	// Misdated is set if the size or the mtime has moved. Only a new node shows the mtime.
	Misdated bool
	// KnownSize is the copy's, and Size the file's.
	KnownSize, Size int64
}

// Drift returns the zero value if the copy is good, or is no longer that of the file.
func (v *Volume) Drift(n *Node) Drift {
	defer v.loader.enter().leave()
	in := n.inode
	if in.file == nil || !v.kernel.Load().KeepsCopies {
		return Drift{}
	}
	generation, edited := in.file.Edits()
	if in.generations+generation == 0 {
		return Drift{}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	d := Drift{generation: generation, Pages: in.generations+generation > n.generation, Misdated: edited || n.misdated}
	if n.superseded || !d.Pages && !d.Misdated {
		return Drift{}
	}
	if d.KnownSize, d.Size = n.size, n.size; edited {
		d.Size = in.file.Status().Size
	}
	return d
}

// CaughtUp says that the kernel has dropped the node's pages and taken its size since Drift returned d.
// It reports false for a node that is superseded.
func (v *Volume) CaughtUp(n *Node, d Drift) bool {
	defer v.loader.enter().leave()
	v.mu.Lock()
	defer v.mu.Unlock()
	if !n.superseded && d != (Drift{}) {
		n.inode.file.CaughtUp(d.generation)
		n.generation, n.size, n.misdated = max(n.generation, n.inode.generations+d.generation), max(n.size, d.Size), d.Misdated
	}
	return !n.superseded
}

// Supersede has the next lookup give a new node for the file.
func (v *Volume) Supersede(n *Node) {
	v.mu.Lock()
	defer v.mu.Unlock()
	n.supersede()
}

func (n *Node) supersede() {
	if n.superseded = true; n.inode.node == n {
		n.inode.node = nil
	}
}

// Name is an entry of a directory that the kernel knows.
type Name struct {
	Dir  NodeID
	Name string
}

// Names returns the known names of a regular file.
func (v *Volume) Names(n *Node) (names []Name) {
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, l := range n.inode.links {
		if l.dir.node != nil && n.inode.file != nil {
			names = append(names, Name{l.dir.node.id, l.name})
		}
	}
	return names
}

// fromCopy returns the flag for a change through the node, or why there can be none.
func (v *Volume) fromCopy(n *Node) (blockcache.WriteFlags, error) {
	if keepsCopies := v.kernel.Load().KeepsCopies; !keepsCopies && v.opts.Exclusive {
		// The caller goes by what we know now. If the change itself finds another version, it must not be made.
		generation, _ := n.inode.file.Edits()
		n.inode.file.CaughtUp(generation)
		return blockcache.FromCopy, nil
	} else if !keepsCopies {
		return 0, nil
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if n.superseded {
		return 0, blockcache.ErrEdited
	}
	return blockcache.FromCopy, nil
}

// hidesShrinking reports whether the kernel would pad a read that ended at off with zeros, up to a size that the file has lost.
func (v *Volume) hidesShrinking(n *Node, off int64) bool {
	if !v.kernel.Load().KeepsCopies {
		return false
	}
	_, edited := n.inode.file.Edits()
	v.mu.Lock()
	defer v.mu.Unlock()
	return (edited || n.superseded) && off < n.size
}

// onlyAppends reports whether a write from an outdated copy of the right size changes no byte that the file has.
func (v *Volume) onlyAppends(n *Node, p []byte, off int64) bool {
	size := n.inode.file.Status().Size
	v.mu.Lock()
	known := n.size
	v.mu.Unlock()
	present := make([]byte, min(max(size-off, 0), int64(len(p))))
	got, err := n.inode.file.Read(present, off)
	return known == size && err == nil && bytes.Equal(present[:got], p[:len(present)])
}

// grown follows a change that the kernel's copy has too.
func (v *Volume) grown(n *Node, size int64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	n.size = max(n.size, size)
}

// strayWrites keeps what the kernel wrote to its copy of a file after the file had moved on.
type strayWrites struct {
	mu      sync.Mutex
	file    AsideFile
	version Version
}

// saveStray sets a write aside. The node is of no use from then on: its pages are neither version's.
func (v *Volume) saveStray(n *Node, p []byte, off int64) {
	v.mu.Lock()
	n.supersede()
	if n.size = max(n.size, off+int64(len(p))); n.strays == nil {
		n.strays = new(strayWrites)
	}
	s, size := n.strays, n.size
	v.mu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	var err error
	if s.file == nil {
		s.version = n.inode.version()
		if s.file, err = v.createAside(s.version.Path); err != nil {
			s.file = nil
		}
	}
	if err == nil {
		_, err = s.file.WriteAt(p, off)
	}
	version, savedAs := s.version, ""
	if version.Size, version.Real = size, version.Real.Add(off, off+int64(len(p))); err == nil {
		savedAs, err = s.file.Keep(version)
	}
	switch {
	case err != nil:
		// As after any write that fails, the program hears of it at fsync or close.
		v.log.Error("a write to a file that was changed directly in backing is refused, and cannot be set aside", "file", version.Path, "error", err)
		return
	case len(s.version.Real) == 0:
		v.reportAside(version, savedAs)
	}
	s.version = version
}

func (s *strayWrites) close() {
	if s != nil && s.file != nil {
		_ = s.file.Close() // all that counts was kept
	}
}

// conflicts reports whether a write failed because of someone else's change.
func conflicts(err error) bool {
	return errors.Is(err, blockcache.ErrEdited) || errors.Is(err, blockcache.ErrStale)
}
