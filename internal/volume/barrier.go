package volume

import (
	"github.com/hybridfs/hybridfs/blockcache"
)

// The reasons for which a barrier in persist has to wait for backing.
const (
	slowBypass     = "bypassed_write"
	slowAttributes = "attributes"
	slowDirectory  = "directory"
	slowSpecial    = "special_file"
	slowRename     = "rename"
	// slowNames is a name that a note cannot hold: too long, or on a file system without stable identities.
	slowNames = "unlogged_name"
)

// Sync is fsync, on a file or a directory.
func (v *Volume) Sync(n *Node) error { return v.barrier(n.inode, blockcache.Everything) }

// SyncData is fdatasync.
func (v *Volume) SyncData(n *Node) error { return v.barrier(n.inode, blockcache.DataOnly) }

func (v *Volume) logSuffices() bool {
	return v.opts.Cache.WritePolicy == blockcache.Persist && !v.cache.Status().Failed
}

func (v *Volume) barrier(in *inode, scope blockcache.Scope) error {
	defer v.loader.enter().leave()
	// A checkpoint changes notes, so it comes before the commit.
	fast := v.logSuffices()
	var slow string
	var err error
	if fast {
		if slow, err = v.syncUnlogged(in); err != nil {
			return err
		}
	}
	if err = v.retireMisnoted(in); err != nil {
		return err
	}
	var synced bool
	if in.file != nil {
		synced, err = in.file.Barrier(scope)
	} else {
		err = v.cache.DirectoryBarrier()
	}
	if fast && synced && slow == "" {
		slow = slowBypass
	}
	if slow != "" {
		v.countSlow(slow)
	}
	if err != nil || v.logSuffices() || v.opts.Cache.WritePolicy == blockcache.Unsafe {
		return err
	}
	if err := v.syncNames(in); err != nil {
		return err
	}
	if v.journaling && !v.opts.Cache.WritePolicy.Absorbs() {
		return v.cache.Await(blockcache.AllChanges)
	}
	return nil
}

func (v *Volume) countSlow(reason string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.slow[reason]++
}

// syncUnlogged syncs on backing what the log cannot vouch for, and returns why, if it had to.
func (v *Volume) syncUnlogged(in *inode) (reason string, err error) {
	j := &v.journal
	j.mu.Lock()
	if j.unlogged > j.synced {
		reason = j.reason
	} else if in.unlogged != 0 {
		reason = slowAttributes
	}
	j.mu.Unlock()
	if reason == "" {
		return "", nil
	}
	return reason, v.checkpoint()
}

// retireMisnoted takes attributes that are out of date out of the inode's note.
func (v *Volume) retireMisnoted(in *inode) error {
	j := &v.journal
	j.mu.Lock()
	misnoted := in.misnoted > j.synced
	j.mu.Unlock()
	if !misnoted || v.opts.Cache.WritePolicy == blockcache.Unsafe {
		return nil
	}
	return v.checkpoint()
}

// syncNames makes the inode's names, entries and attributes durable on backing.
func (v *Volume) syncNames(in *inode) error {
	j := &v.journal
	j.mu.Lock()
	upTo := j.now()
	_, altered := j.unsynced[in]
	// Syncing a directory alone would not retire the notes of its entries.
	all := j.namesUnsynced(in) || altered && in.isDir()
	j.mu.Unlock()
	if all {
		return v.checkpoint()
	} else if !altered {
		return nil
	}
	_, err := v.syncInodes([]*inode{in}, nil)
	if err == nil {
		v.markSynced([]*inode{in}, upTo)
	}
	return err
}

// flush writes the file back, whatever the write policy says.
func (in *inode) flush() error {
	_, err := in.file.Barrier(blockcache.ToBacking)
	return err
}

// awaitMoves precedes giving a path to a file, where another may have been cached under it.
func (v *Volume) awaitMoves() error {
	if moved := v.cache.Status().Moved; moved != 0 {
		return v.cache.Await(moved)
	}
	return nil
}
