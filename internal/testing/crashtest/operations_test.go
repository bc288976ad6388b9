package crashtest

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
	"github.com/hybridfs/hybridfs/internal/volume"
)

// operation is one step of a workload. It is planned, entered and promised with the model locked.
type operation struct {
	text string
	// needs lists the files to look up first.
	needs []tag
	// enter tells the model that the operation may now take effect.
	enter func()
	run   func() error
	// changes is the file, if any, whose new mtime the model must learn.
	changes    tag
	keepsMtime bool
	// promise tells the model what the operation's return has promised.
	promise func()
	// onNames says that it cannot simply be repeated after an error.
	onNames bool
	// syncs is the file, if any, that it is an fsync of.
	syncs tag
	// waits says that its promise rests on time alone, so that no barrier reports a loss first.
	waits bool
}

// operationKinds lists the planners. One returns nil if the tree offers it nothing to do.
var operationKinds = []struct {
	plan   func(*worker) *operation
	weight int
	always bool
}{
	{(*worker).planCreate, 8, true},
	{(*worker).planWrite, 20, true},
	{(*worker).planFsync, 10, true},
	{(*worker).planStep, 6, false},
	{(*worker).planStream, 4, false},
	{(*worker).planRead, 8, false},
	{(*worker).planSyncDirectory, 3, false},
	{(*worker).planTruncate, 4, false},
	{(*worker).planAllocate, 3, false},
	{(*worker).planRename, 7, false},
	{(*worker).planExchange, 1, false},
	{(*worker).planLink, 2, false},
	{(*worker).planRemove, 5, false},
	{(*worker).planMkdir, 2, false},
	{(*worker).planChmod, 2, false},
	{(*worker).planUtimens, 2, false},
	{(*worker).planForget, 3, false},
	{(*worker).planCommand, 1, false},
	{(*worker).planWait, 1, false},
	{(*worker).planSymlink, 2, false},
	{(*worker).planXattr, 2, false},
	{(*worker).planList, 3, false},
}

func (w *worker) syncing(t tag) *operation {
	return &operation{
		text: fmt.Sprintf("fsync %v", t), needs: []tag{t}, syncs: t,
		run:     func() error { return w.volume.Sync(w.node(t)) },
		promise: func() { w.model.fsync(t) },
	}
}

func (w *worker) planFsync() *operation {
	t, _ := w.anyFile()
	if t == noFile {
		return nil
	}
	op := w.syncing(t)
	if w.rng.IntN(4) == 0 {
		op.text = fmt.Sprintf("fdatasync %v", t)
		op.run = func() error { return w.volume.SyncData(w.node(t)) }
		op.promise = func() { w.model.fdatasync(t) }
	}
	return op
}

func (w *worker) planSyncDirectory() *operation { return w.syncing(w.anyPlace().dir) }

func (w *worker) setting(t tag, text string, change volume.Change, edit func(*version)) *operation {
	return &operation{
		text: text, needs: []tag{t}, changes: t,
		enter: func() { w.model.change(t, edit) },
		run: func() error {
			_, err := w.volume.SetAttr(w.node(t), change)
			return err
		},
	}
}

func (w *worker) planChmod() *operation {
	_, t := w.anyEntry()
	if t == noFile || w.model.files[t].kind == symlink {
		return nil
	}
	perm := uint32(t) | oneOf[uint32](w.rng, 0, 0o400, 0o1000, 0o1400)
	return w.setting(t, fmt.Sprintf("chmod %v %#o", t, perm), volume.Change{Mode: &perm}, func(v *version) { v.perm = perm })
}

func (w *worker) planUtimens() *operation {
	t, _ := w.anyFile()
	if t == noFile {
		return nil
	}
	mtime := hdd.Time{Sec: w.rng.Int64N(3), Nsec: w.rng.Uint32N(2)} // few values, so that they recur
	return w.setting(t, fmt.Sprintf("utimens %v %v", t, mtime), volume.Change{Mtime: &mtime}, func(v *version) { v.mtime = w.backing.StoredTime(mtime) })
}

// planXattr sets, replaces or removes the attribute of a regular file or a directory.
func (w *worker) planXattr() *operation {
	_, t := w.anyEntry()
	if t == noFile || w.model.files[t].kind == symlink || !w.supports(fake.Xattrs) {
		return nil
	}
	value := fmt.Sprint("note ", w.model.seq)
	if w.model.files[t].now().xattr != "" && w.rng.IntN(2) == 0 {
		value = ""
	}
	attempts := 0
	return &operation{
		text: fmt.Sprintf("set the attribute of %v to %q", t, value), needs: []tag{t}, changes: t,
		enter: func() { w.model.change(t, func(v *version) { v.xattr = value }) },
		run: func() error {
			if value != "" {
				return w.volume.SetXattr(w.node(t), xattrName, []byte(value), 0)
			}
			attempts++
			err := w.volume.RemoveXattr(w.node(t), xattrName)
			if attempts > 1 && errors.Is(err, syscall.ENODATA) {
				return nil // the attempt that reported an error had got that far
			}
			return err
		},
	}
}

func (w *worker) planForget() *operation {
	t, _ := w.anyFile()
	if w.rng.IntN(4) == 0 {
		return &operation{text: "forget everything", run: func() error { w.forgetAll(); return nil }}
	}
	if t == noFile {
		return nil
	}
	return &operation{text: fmt.Sprintf("forget %v", t), run: func() error { w.forget(t); return nil }}
}

// planCommand runs one of the commands that a user can aim at a file.
func (w *worker) planCommand() *operation {
	_, t := w.anyEntry()
	if w.model.files[t].kind != regular {
		return nil
	}
	verb := oneOf(w.rng, "flush", "evict", "warm")
	return &operation{text: fmt.Sprintf("%s %v", verb, t), needs: []tag{t}, run: func() error {
		switch verb {
		case "flush":
			return w.volume.Flush(context.Background(), w.node(t), func(int64) {})
		case "evict":
			return w.volume.Evict(context.Background(), w.node(t))
		default:
			return w.volume.Warm(context.Background(), w.node(t), func(int64) {})
		}
	}}
}

func (w *worker) planStep() *operation {
	pause := oneOf(w.rng, 0, time.Second, 3*time.Second)
	return &operation{text: fmt.Sprintf("step after %v", pause), run: func() error { return w.idle(pause) }}
}

// planWait lets so much time pass that data must be safe without any fsync.
func (w *worker) planWait() *operation {
	if !w.cache.Manual || !w.cache.WritePolicy.Absorbs() {
		return nil
	}
	pause := 6 * time.Second
	if w.cache.WritePolicy != blockcache.Persist {
		pause += w.cache.WritebackDelay
	}
	return &operation{
		text: fmt.Sprintf("wait %v", pause), waits: true,
		run:     func() error { return w.idle(pause) },
		promise: func() { w.promiseBytesBut(nil) },
	}
}

func (w *worker) promiseBytesBut(except map[tag]bool) {
	for t := range w.model.files {
		if len(w.model.namesOf(t)) > 0 && !except[t] {
			w.model.promiseBytes(t, w.model.seq)
		}
	}
}
