package crashtest

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/internal/testing/fake"
	"github.com/hybridfs/hybridfs/internal/volume"
)

func (w *worker) planCreate() *operation { return w.planMake("create", regular, w.volume.Create) }
func (w *worker) planMkdir() *operation  { return w.planMake("mkdir", directory, w.volume.Mkdir) }

func (w *worker) planSymlink() *operation {
	if !w.supports(fake.Symlinks) {
		return nil
	}
	return w.planMake("symlink", symlink, func(dir *volume.Node, name string, t uint32, caller volume.Caller) (*volume.Node, volume.Attr, error) {
		return w.volume.Symlink(dir, name, tag(t).target(), caller)
	})
}

// maker makes a file that bears the tag in its third argument.
type maker func(*volume.Node, string, uint32, volume.Caller) (*volume.Node, volume.Attr, error)

func (w *worker) planMake(verb string, kind uint32, call maker) *operation {
	p := w.anyPlace()
	if w.model.at(p) != noFile || !w.model.canCreate() {
		return nil
	}
	return w.making(verb, p, kind, call)
}

func (w *worker) making(verb string, p place, kind uint32, call maker) *operation {
	t := w.model.reserve()
	return &operation{
		text: fmt.Sprintf("%s %v as %v", verb, p, t), needs: []tag{p.dir}, changes: t, onNames: true,
		enter: func() { w.model.create(t, p, kind) },
		run: func() error {
			w.clearNames(false, noFile)
			node, _, err := call(w.node(p.dir), p.name, uint32(t), caller)
			if err == nil {
				w.hold(t, node)
			}
			return err
		},
	}
}

func (w *worker) planRename() *operation {
	from, t := w.anyEntry()
	to := w.anyPlace()
	if w.rng.IntN(2) == 0 {
		to, _ = w.anyEntry()
	}
	old := w.model.at(to)
	if t == noFile || t == old || w.model.within(to.dir, t) {
		return nil
	}
	isDir := func(t tag) bool { return w.model.files[t].kind == directory }
	if old != noFile && (isDir(old) != isDir(t) || len(w.model.entriesOf(old)) > 0) {
		return nil
	}
	moved, dirty := occupant{file: t}, false
	if old != noFile && w.promises() && w.cache.WritePolicy.Absorbs() {
		moved.since = w.model.files[t].now().seq
	}
	loggable := w.model.files[old].kind == regular && len(w.model.namesOf(old)) == 1 && w.backing.StableInodes()
	var failedSyncs int
	movesDir := isDir(t)
	return &operation{
		text: fmt.Sprintf("rename %v (%v) to %v (%v)", from, t, to, old), needs: []tag{from.dir, to.dir, t, old}, onNames: true,
		enter: func() { w.model.bind(map[place]occupant{from: {}, to: moved}) },
		run: func() error {
			// With background work running, what is dirty now may be clean by the time of the rename.
			dirty = w.cache.Manual && old != noFile && w.model.files[t].kind == regular && w.volume.Counters(w.node(t)).DirtyBytes > 0
			w.note("", func() { failedSyncs = w.failedSyncs })
			w.clearNames(movesDir, old)
			w.perhapsClose(old)
			err := w.volume.Rename(w.node(from.dir), from.name, w.node(to.dir), to.name, 0)
			if err == nil && w.backing.Personality == fake.SMB {
				w.forget(old) // SMB cannot keep a replaced file for its readers
			}
			dirty = dirty && err == nil
			return err
		},
		promise: func() {
			if !dirty {
				return
			}
			w.model.promiseBytes(t, moved.since)
			// A rename that is made succeeds. If backing then fails to sync it, only the log can vouch for it.
			if synced := w.failedSyncs == failedSyncs; synced || loggable {
				w.model.promisePlace(to)
				w.needsCache = w.needsCache || !synced
			}
		},
	}
}

func (w *worker) planExchange() *operation {
	a, atA := w.anyEntry()
	b, atB := w.anyEntry()
	if !w.supports(fake.Exchange) || atA == atB || w.model.within(a.dir, atB) || w.model.within(b.dir, atA) {
		return nil
	}
	return &operation{
		text: fmt.Sprintf("exchange %v (%v) and %v (%v)", a, atA, b, atB), needs: []tag{a.dir, b.dir, atA, atB}, onNames: true,
		enter: func() { w.model.bind(map[place]occupant{a: {file: atB}, b: {file: atA}}) },
		run: func() error {
			return w.volume.Rename(w.node(a.dir), a.name, w.node(b.dir), b.name, unix.RENAME_EXCHANGE)
		},
	}
}

func (w *worker) planLink() *operation {
	from, t := w.anyEntry()
	to := w.anyPlace()
	// Without stable inode numbers, nothing shows that two names are one file.
	if t == noFile || w.model.files[t].kind == directory || w.model.at(to) != noFile || !w.backing.StableInodes() {
		return nil
	}
	return &operation{
		text: fmt.Sprintf("link %v to %v", t, to), needs: []tag{from.dir, t, to.dir}, onNames: true,
		enter: func() { w.model.bind(map[place]occupant{to: {file: t}}) },
		run: func() error {
			// The kernel gets to the file by the name that link(2) was given.
			node, _, err := w.volume.Lookup(w.node(from.dir), from.name)
			if err != nil {
				return err
			}
			w.hold(t, node)
			if node, _, err = w.volume.Link(node, w.node(to.dir), to.name); err == nil {
				w.hold(t, node)
			}
			return err
		},
	}
}

func (w *worker) planRemove() *operation {
	p, t := w.anyEntry()
	if t == noFile || len(w.model.entriesOf(t)) > 0 {
		return nil
	}
	remove, isDir := w.volume.Unlink, w.model.files[t].kind == directory
	if isDir {
		remove = w.volume.Rmdir
	}
	return &operation{
		text: fmt.Sprintf("remove %v (%v)", p, t), needs: []tag{p.dir, t}, onNames: true,
		enter: func() { w.model.bind(map[place]occupant{p: {}}) },
		run: func() error {
			if isDir {
				w.closeRemoved(t)
			}
			w.perhapsClose(t)
			return remove(w.node(p.dir), p.name)
		},
	}
}
