package volume

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
)

// rename is one call of Rename.
type rename struct {
	*Volume
	from, to link
	flags    uint32
	source   *inode
	// target is replaced; other is exchanged with source. At most one is set.
	target *departure
	other  *inode
	// keyedBelow are the paths of regular files below the path-keyed directories that move.
	keyedBelow []string
}

// errNeedsAll asks for the rename to be run again with all other changes to names shut out.
var errNeedsAll = errors.New("the rename moves other files")

// Rename takes the flags of renameat2.
func (v *Volume) Rename(dir *Node, name string, newDir *Node, newName string, flags uint32) error {
	if flags&^(unix.RENAME_NOREPLACE|unix.RENAME_EXCHANGE|unix.RENAME_WHITEOUT) != 0 {
		return syscall.EINVAL
	}
	p, err := v.enterToChange(dir.inode, newDir.inode)
	if err != nil {
		return err
	}
	defer p.leave()
	if err := v.relieve(); err != nil {
		return err
	}
	call := rename{Volume: v, from: link{dir.inode, name}, to: link{newDir.inode, newName}, flags: flags}
	v.names.RLock()
	err = call.run(false)
	v.names.RUnlock()
	if errors.Is(err, errNeedsAll) {
		v.names.Lock()
		defer v.names.Unlock()
		err = call.run(true)
	}
	return err
}

func (r rename) run(alone bool) (err error) {
	if r.from.dir != r.to.dir {
		r.renaming.Lock()
		r.to.dir.entries.Lock()
		defer r.to.dir.entries.Unlock()
	}
	r.from.dir.entries.Lock()
	defer r.from.dir.entries.Unlock()
	if r.from.dir != r.to.dir {
		r.renaming.Unlock()
	}
	// A rename may change no more than the case.
	if r.from = r.spelt(r.from); r.spelt(r.to) != r.from {
		r.to = r.spelt(r.to)
	}
	if r.source, _, err = r.lookup(r.from); err != nil {
		return err
	}
	defer r.release(r.source)
	if r.awaitName(r.to); r.source.quirks.Has(hdd.OpenBarsRename) {
		r.awaitEmptied(r.source)
	}
	if err := r.checkTarget(); err != nil {
		return err
	}
	if r.flags&unix.RENAME_EXCHANGE != 0 {
		if r.other, _, err = r.lookup(r.to); err != nil {
			return err
		}
		defer r.release(r.other)
	} else if r.target, err = r.depart(r.to, true); err == nil {
		defer r.target.end()
	} else if !errors.Is(err, syscall.ENOENT) {
		return err
	}
	switch replaced := r.replaced(); {
	case replaced != nil && r.flags&unix.RENAME_NOREPLACE != 0:
		return syscall.EEXIST
	case replaced == r.source || r.other == r.source:
		return nil
	}
	// Two files' locks are taken one inside the other only while alone.
	plain := r.source.file != nil && r.other == nil && r.flags&unix.RENAME_WHITEOUT == 0 &&
		(r.target == nil || r.target.inode.file != nil && r.target.last)
	if !alone && (!plain || r.journaling && r.source.pathKeyed) {
		return errNeedsAll
	}
	var secured bool
	if r.target != nil {
		if secured, err = r.secure(r.source); err != nil {
			return err
		}
	}
	c := change{names: []link{r.from, r.to}, subjects: []*inode{r.source, r.other, r.replaced()}, whiteout: r.flags&unix.RENAME_WHITEOUT != 0}
	if err = c.make(r.Volume, func() error { return r.move(alone) }); err == nil && secured && !r.logSuffices() {
		// The rename is made, so a failure here is left for the next barrier to meet.
		_ = r.checkpoint()
	}
	return err
}

// ErrUnseen is returned by a rename that would replace what someone has put in backing, and the mount has never shown.
var ErrUnseen = fmt.Errorf("the file was changed directly in backing: %w", syscall.EBUSY)

// checkTarget compares what an exclusive mount has shown under the new name with backing. A second try finds them alike.
func (r *rename) checkTarget() error {
	if !r.opts.Exclusive || r.flags&(unix.RENAME_EXCHANGE|unix.RENAME_NOREPLACE) != 0 {
		return nil
	}
	began := r.changes.now()
	old := r.tree.Load().entryAt(r.to)
	shown, before, known := r.recall(r.to, &old, began, true)
	if !known {
		return nil
	}
	defer r.release(shown)
	var edits uint64
	if shown != nil {
		_, edits = shown.show(before)
	}
	found, attr, err := r.lookup(r.to)
	if err != nil {
		return nil // the rename meets the error by itself
	}
	defer r.release(found)
	if _, now := found.show(attr); found == shown && (now == edits || attr.Size == before.Size && attr.Mtime.SameRounded(before.Mtime)) {
		return nil
	}
	r.log.Error("a rename is refused once, because its target was changed directly in backing", "file", found.Name())
	return ErrUnseen
}

func (r *rename) replaced() *inode {
	if r.target == nil {
		return nil
	}
	return r.target.inode
}

func (r *rename) move(alone bool) error {
	from, fromKnown := r.pathOf(r.from)
	to, toKnown := r.pathOf(r.to)
	dirs := []*inode{r.from.dir, r.to.dir}
	if r.journaling && fromKnown && toKnown && r.source.file != nil && !r.source.pathKeyed && r.other == nil &&
		r.flags&unix.RENAME_WHITEOUT == 0 && (r.target == nil || r.target.inode.file != nil && !r.target.strands()) {
		edits := []edit{{inode: r.source, lose: from, gain: to}}
		if r.target != nil {
			edits = append(edits, edit{inode: r.target.inode, lose: to, last: r.target.last})
		}
		if err := r.logged(edits, dirs, r.apply); !errors.Is(err, errNotLoggable) {
			return err
		}
	}
	if r.journaling && !alone {
		return errNeedsAll
	}
	newPath := func(path string) string {
		if rest, ok := below(path, from); ok {
			return to + rest
		} else if rest, ok := below(path, to); ok && r.other != nil {
			return from + rest
		}
		return path
	}
	r.listPathKeyed(r.source, from)
	r.listPathKeyed(r.other, to)
	r.clearDestinations(newPath)
	unlogged := unloggedChange{reason: slowRename, newPath: newPath, leaving: r.target, moved: r.source, dirs: dirs, apply: r.apply}
	if r.journaling {
		unlogged.affected = r.notedWithin(r.source, r.other, r.replaced())
		defer r.release(append([]*inode(nil), unlogged.affected...)...)
		if len(unlogged.affected) == 0 && reasonFor(r.source) == slowSpecial && r.other == nil {
			unlogged.reason = slowSpecial
		}
	}
	if err := r.makeChange(unlogged); err != nil {
		return err
	}
	if r.other != nil {
		r.changedNames(slowRename, r.other, dirs...)
	}
	r.renameBelowInCache(newPath)
	return nil
}

// below returns what follows top in a path at or below it.
func below(path, top string) (string, bool) {
	rest, ok := strings.CutPrefix(path, top)
	return rest, ok && (rest == "" || rest[0] == '/')
}

func (r *rename) apply() error {
	if err := r.awaitMoves(); err != nil {
		return err
	}
	return onceClosed(r.tryToApply)
}

func (r *rename) tryToApply(patience time.Duration) error {
	if err := r.target.keep(); err != nil {
		return err
	}
	second := r.other
	if r.target != nil && !r.target.last {
		second = r.target.inode
	}
	return second.touch(func() (hdd.Attr, error) {
		err := r.source.touch(func() (hdd.Attr, error) {
			if err := r.from.dir.use(hdd.ForPath, func(from hdd.Handle) error {
				return r.to.dir.use(hdd.ForPath, func(to hdd.Handle) error { return r.swap(from, to, patience) })
			}); err != nil {
				return hdd.Attr{}, err
			}
			return r.source.statForTouch(), nil
		})
		if err != nil {
			return hdd.Attr{}, err
		}
		return second.statForTouch(), nil
	})
}

func (r *rename) swap(from, to hdd.Handle, patience time.Duration) error {
	r.moving.Lock()
	defer r.moving.Unlock()
	open := r.target.inTheWay()
	if r.source.isDir() && r.source.quirks.Has(hdd.OpenBarsRename) {
		open = append(open, r.subtree(r.source)...)
	}
	unbar, err := r.bar(open, patience)
	if err != nil {
		return err
	}
	defer unbar()
	if err := from.Rename(r.from.name, to, r.to.name, r.flags); err != nil {
		return err
	}
	r.update(func(dead *[]*inode) {
		if r.target != nil {
			r.target.made(dead)
		}
		r.unbind(r.from, dead)
		r.bind(r.to, r.source, dead)
		if r.other != nil {
			r.bind(r.from, r.other, dead)
		}
	})
	return nil
}

// listPathKeyed collects the regular files at or below a path-keyed inode, which the cache knows by their paths.
func (r *rename) listPathKeyed(in *inode, path string) {
	if in == nil || !in.pathKeyed {
		return
	}
	if in.file != nil {
		r.keyedBelow = append(r.keyedBelow, path)
	} else if in.isDir() {
		// A file that is missed stays under its old path, where its fingerprint guards it.
		_ = in.listing(func(h hdd.Handle) error {
			r.keyedBelow = appendFiles(r.keyedBelow, h, path)
			return nil
		})
	}
}

func appendFiles(paths []string, dir hdd.Handle, path string) []string {
	entries, _ := dir.List()
	for _, e := range entries {
		if e.Type == syscall.S_IFREG || e.Type == 0 {
			paths = append(paths, join(path, e.Name))
		}
		if e.Type != syscall.S_IFDIR && e.Type != 0 {
			continue
		}
		if h, err := dir.Open(e.Name, hdd.ForRead); err == nil {
			paths = appendFiles(paths, h, join(path, e.Name))
			_ = h.Close() // nothing was written
		}
	}
	return paths
}

// clearDestinations takes the paths that the rename is about to fill from whatever is cached under them.
func (r *rename) clearDestinations(newPath func(string) string) {
	if len(r.keyedBelow) == 0 {
		return
	}
	moves := map[hdd.Identity]hdd.Identity{}
	for _, path := range r.keyedBelow {
		moves[identityOfPath(newPath(path))] = identityOfNoPath()
	}
	r.cache.Apply(blockcache.Tx{Moves: moves})
}

func (r *rename) renameBelowInCache(newPath func(string) string) {
	if len(r.keyedBelow) == 0 {
		return
	}
	moves := map[hdd.Identity]hdd.Identity{}
	for _, path := range r.keyedBelow {
		moves[identityOfPath(path)] = identityOfPath(newPath(path))
	}
	var follow func(in *inode)
	seen := map[*inode]bool{nil: true}
	follow = func(in *inode) {
		if seen[in] {
			return
		}
		seen[in] = true
		if path, ok := in.path(); ok && in.pathKeyed && in.file != nil && !in.keyedByID {
			moves[in.pathIdentity], in.pathIdentity = identityOfPath(path), identityOfPath(path)
		}
		for _, child := range in.children {
			follow(child)
		}
	}
	r.mu.Lock()
	follow(r.source)
	follow(r.other)
	r.mu.Unlock()
	r.cache.Apply(blockcache.Tx{Moves: moves})
}
