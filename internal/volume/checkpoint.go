package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
)

const (
	// checkpointDelay is that of ext4's own commits.
	checkpointDelay = 5 * time.Second
	// maxUnretired bounds the memory, and the replay, of names between checkpoints.
	maxUnretired = 1 << 16
)

// disk is the backing directory as the engine sees it.
type disk struct{ *Volume }

func (d disk) Checkpoint() error { return d.checkpoint() }

func (d disk) Sync(files []blockcache.Backing, handles []hdd.Handle) []error {
	if len(files) > 1 {
		return d.syncFiles(files, handles)
	}
	return []error{d.groups.join(files[0], handles[0], d.syncFiles)}
}

func (d disk) SyncData(file blockcache.Backing, h hdd.Handle) error {
	d.journal.mu.Lock()
	needsNames := d.journal.needsNames(file)
	d.journal.mu.Unlock()
	if needsNames {
		return d.groups.join(file, h, d.syncFiles)
	}
	return cmp.Or(h.SyncData(), d.syncOtherHandles(file, h))
}

// syncOtherHandles follows a sync of h. A network file system tells only the handle that wrote that the write failed.
func (d disk) syncOtherHandles(file blockcache.Backing, h hdd.Handle) error {
	if in, ok := file.(*inode); ok {
		return d.descriptors.SyncOthers(&in.descriptor, h)
	}
	return nil
}

// syncFiles takes the directories along if any of the files needs them, so that all share one commit of the disk's journal.
func (d disk) syncFiles(files []blockcache.Backing, handles []hdd.Handle) []error {
	j := &d.journal
	j.mu.Lock()
	upTo := j.now()
	needsNames := slices.ContainsFunc(files, j.needsNames)
	j.mu.Unlock()
	var errs []error
	var namesErr error
	if needsNames {
		errs, namesErr = d.checkpointWith(handles, everything)
	} else {
		errs = d.opts.Disk.SyncEach(handles)
	}
	var synced []*inode
	for i, b := range files {
		if errs[i] = cmp.Or(errs[i], d.syncOtherHandles(b, handles[i])); errs[i] == nil && namesErr != nil {
			errs[i] = fmt.Errorf("%w: %w", blockcache.ErrNamesUnsynced, namesErr)
		}
		if in, ok := b.(*inode); ok && errs[i] == nil && in.syncedBy(handles[i]) {
			synced = append(synced, in)
		}
	}
	d.markSynced(synced, upTo)
	return errs
}

// syncedBy reports whether a sync of h leaves a checkpoint nothing to do for the file. For one that
// carries its name, h must be able to write; and in persist, only a checkpoint makes its note a promise.
func (in *inode) syncedBy(h hdd.Handle) bool {
	if !in.carriesItsName() {
		return true
	}
	writer := in.volume.descriptors.Cached(&in.descriptor, hdd.ForWrite)
	if writer != nil {
		in.Release()
	}
	return writer == h && !in.volume.logSuffices()
}

// namesUnsynced reports whether a power cut could still change how the inode is reached. The caller holds journal.mu.
func (j *journal) namesUnsynced(in *inode) bool { return max(in.named, j.unlogged) > j.synced }

func (j *journal) needsNames(file blockcache.Backing) bool {
	in, ok := file.(*inode)
	return ok && j.namesUnsynced(in)
}

// markSynced notes that the inodes' own changes up to a stamp are durable.
func (v *Volume) markSynced(inodes []*inode, upTo stamp) {
	j := &v.journal
	var done []*inode
	j.mu.Lock()
	for _, in := range inodes {
		if _, listed := j.unsynced[in]; listed && in.altered <= upTo {
			delete(j.unsynced, in)
			in.unlogged, in.unborn = 0, false
			done = append(done, in)
		}
	}
	j.mu.Unlock()
	v.release(done...)
}

// checkpoint makes every change to names and attributes so far durable on backing.
func (v *Volume) checkpoint() error {
	_, err := v.checkpointWith(nil, everything)
	return err
}

// checkpointScope says whether a checkpoint also syncs the files that carry their names, each of which costs the server a sync.
type checkpointScope bool

const (
	everything      checkpointScope = true
	sparingCarriers checkpointScope = false
)

// checkpointWith also syncs the handles, and returns each one's error apart from the checkpoint's.
// Checkpoints may overlap: the disk's journal then commits them together.
func (v *Volume) checkpointWith(extra []hdd.Handle, scope checkpointScope) ([]error, error) {
	j := &v.journal
	j.mu.Lock()
	upTo := j.now()
	j.begun = upTo
	inodes := slices.Collect(maps.Keys(j.unsynced))
	if scope == sparingCarriers {
		inodes = slices.DeleteFunc(inodes, (*inode).carriesItsName)
	}
	slices.SortFunc(inodes, func(a, b *inode) int { return cmp.Or(cmp.Compare(a.altered, b.altered), cmp.Compare(a.ino, b.ino)) })
	for _, in := range inodes {
		v.hold(in)
	}
	j.mu.Unlock()
	defer v.release(inodes...)

	errs := make([]error, len(extra))
	var failure error
	for rest := inodes; len(rest) > 0 || len(extra) > 0; extra = nil {
		batch := rest[:min(len(rest), v.opts.Cache.RoundFiles)]
		rest = rest[len(batch):]
		extraErrs, err := v.syncInodes(batch, extra)
		copy(errs, extraErrs)
		failure = cmp.Or(failure, err)
	}
	if failure != nil {
		return errs, failure
	}
	v.markSynced(inodes, upTo)
	v.retireNames(upTo)
	v.straightenSynced(upTo)
	return errs, nil
}

func (v *Volume) syncInodes(inodes []*inode, extra []hdd.Handle) (extraErrs []error, failure error) {
	handles := slices.Clone(extra)
	var opened []*inode
	var unreachable bool
	for _, in := range inodes {
		h, done, err := in.openToSync()
		if err == nil {
			defer done()
			handles, opened = append(handles, h), append(opened, in)
		} else if !absent(err) {
			failure = cmp.Or(failure, err)
		} else if !v.isUnlinked(in) {
			unreachable = true
		}
	}
	// Such a file or directory may live on under a name that we do not know.
	if unreachable {
		failure = cmp.Or(failure, v.opts.Disk.SyncAll())
	}
	errs := v.opts.Disk.SyncEach(handles)
	for i, err := range errs[len(extra):] {
		if err != nil && opened[i].file != nil {
			opened[i].file.SyncFailed(err)
		}
		// Some network file systems cannot sync what has been removed.
		if doubts(err) && opened[i] != v.root {
			v.descriptors.Refresh(&opened[i].descriptor)
			if _, byName := opened[i].statByName(); absent(byName) {
				continue
			}
		}
		if !errors.Is(err, syscall.ENOENT) {
			failure = cmp.Or(failure, err)
		}
	}
	return errs[:len(extra)], failure
}

// openToSync opens a regular file anew. Each descriptor hears of a failed
// write once, and the engine's must not be robbed of that.
func (in *inode) openToSync() (h hdd.Handle, done func(), err error) {
	if in.file == nil {
		h, err = in.Acquire(hdd.ForRead)
		return h, in.Release, err
	}
	in.volume.moving.RLock()
	defer in.volume.moving.RUnlock()
	h, closed, err := in.volume.descriptors.OpenApart(&in.descriptor, func() (hdd.Handle, error) {
		if in.carriesItsName() {
			if h, err := in.open(hdd.ForWrite); !refused(err) {
				return h, err
			}
		}
		return in.open(hdd.ForRead)
	})
	return h, func() {
		_ = h.Close() // nothing was written through it
		closed()
	}, err
}

// retireNames takes out of the notes what backing has made durable.
func (v *Volume) retireNames(upTo stamp) {
	j := &v.journal
	j.mu.Lock()
	defer j.mu.Unlock()
	j.synced = max(j.synced, upTo)
	for _, r := range sortedRecords(j.unretired) {
		flags, formers := r.flags, len(r.formers)
		if r.is(flagCreated) && r.created <= upTo {
			r.flags &^= flagCreated
		}
		if r.volatileUntil <= upTo && (r.inode == nil || !r.inode.unborn) {
			r.flags &^= flagVolatile
		}
		if r.altered <= upTo {
			r.flags &^= flagAttrs
		}
		for i := len(r.formers) - 1; i >= 0; i-- {
			if r.left[i] <= upTo {
				r.forgetFormer(r.formers[i])
			}
		}
		if r.busy == 0 && r.moved <= upTo {
			if r.inode == nil {
				v.drop(r)
				continue
			}
			if r.is(flagMoved) {
				r.flags, r.wants = r.flags&^flagMoved, r.wants[:min(len(r.wants), 1)]
			}
			if r.stranded {
				r.flags, r.noted, r.stranded = 0, false, false
			}
		}
		if r.flags != flags || len(r.formers) != formers {
			if ticket := v.put(nil, r); flags&^r.flags&flagCreated != 0 {
				r.settled = ticket
			}
		}
	}
}

// sortedRecords gives a fixed order, so that a seed reproduces a run.
func sortedRecords(set map[*record]struct{}) []*record {
	return slices.SortedFunc(maps.Keys(set), func(a, b *record) int { return cmp.Compare(a.id, b.id) })
}

// prune drops the records that nothing needs any more.
func (v *Volume) prune() {
	j := &v.journal
	j.mu.Lock()
	records := sortedRecords(j.records)
	j.mu.Unlock()
	for _, r := range records {
		var released *inode
		j.mu.Lock()
		if in := r.inode; in != nil && r.flags == 0 && r.busy == 0 && in.gate.TryLock() {
			if !in.file.Status().Pending && v.cache.Status().Durable(r.settled) {
				released = v.drop(r)
			}
			in.gate.Unlock()
		}
		j.mu.Unlock()
		if released != nil {
			v.release(released)
		}
	}
}

func (v *Volume) tend() error {
	upTo := v.changes.now()
	err := v.checkpoint()
	if err != nil {
		upTo = 0
	}
	v.prune()
	v.settleChanges(upTo)
	v.settle()
	return err
}

// settle lets the cache record that a crash would leave nothing to recover, if that is so.
// An exclusive mount does not: the next mount must not change backing before it has put the tree in doubt.
func (v *Volume) settle() {
	if v.opts.Exclusive {
		return
	}
	j := &v.journal
	j.mu.Lock()
	news := len(j.records) == 0 && v.cache.Settle()
	j.mu.Unlock()
	if news {
		v.cache.MarkSettled()
	}
}

// relieve makes room for more notes, if they have piled up faster than the background retires them.
func (v *Volume) relieve() error {
	v.journal.mu.Lock()
	unretired := len(v.journal.unretired) + len(v.journal.unsynced)
	v.journal.mu.Unlock()
	if unretired < maxUnretired && !v.cache.Status().Crowded {
		return nil
	}
	if err := v.tend(); err != nil || !v.cache.Status().Crowded {
		return err
	}
	drainErr := v.cache.Drain(context.Background(), nil, nil)
	if err := v.cache.Await(blockcache.AllChanges); err != nil {
		return err
	}
	_ = v.tend() // the drain has met the same
	if v.cache.Status().Crowded {
		return drainErr
	}
	return nil
}

func (v *Volume) wakeCheckpoint() {
	select {
	case v.wake <- struct{}{}:
	default:
	}
}

func (v *Volume) startCheckpoints() {
	if !v.opts.Cache.Manual {
		v.running.Go(v.checkpointLoop)
		v.running.Go(v.closeLoop)
	}
}

// checkpointLoop sleeps while there is nothing to sync or prune.
func (v *Volume) checkpointLoop() {
	for failing := false; ; {
		select {
		case <-v.stop:
			return
		case <-v.wake:
		}
		select {
		case <-v.stop:
			return
		case <-time.After(checkpointDelay):
		}
		p := v.loader.enter()
		err := v.tend()
		p.leave()
		if err != nil && !failing {
			v.log.Warn("the backing directory cannot be synced; this will be retried", "error", err)
		}
		failing = err != nil
		if !v.journal.settled() || !v.changesSettled() {
			v.wakeCheckpoint()
		}
	}
}
