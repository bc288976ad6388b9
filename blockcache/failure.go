package blockcache

import (
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	"slices"
	"syscall"

	"github.com/hybridfs/hybridfs/hdd"
)

// This file takes the cache out of service when the SSD fails. From then on
// all writes go straight to backing. The log on flash stays as it was, and the
// SSD may work again at the next mount; so before anything newer is promised,
// the log is made harmless.

// owedFile is a file to which a failed log may owe something.
type owedFile struct {
	id fileID
	// replayable is set if the log may have announced a write-back of it.
	replayable bool
}

func (c *Cache) fail(err error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.failLocked(err)
	return c.failure
}

func (c *Cache) failLocked(err error) {
	if c.failure != nil {
		return
	}
	// The application must not take the SSD's ENOSPC or EROFS for backing's.
	c.failure = fmt.Errorf("%s: %w", err.Error(), syscall.EIO)
	c.stats.FlashErrors++
	c.cfg.Logger.Error("the SSD failed; the mount goes on from backing", "error", err)
	c.unrevoked = map[hdd.Identity]owedFile{}
	for _, f := range c.files {
		if w := f.work; w != nil && w.absorbed {
			replayable := f.loggedFlags&flagWriting != 0 || f.commit > c.durable
			if !f.orphaned {
				c.unrevoked[f.identity] = owedFile{f.id, replayable}
			}
			if !f.orphaned && (replayable || w.dataTicket > c.durable) {
				c.ahead = append(c.ahead, f)
			}
		}
	}
	c.wakeWriteback.ring()
	c.wakeLog.ring()
}

// Failed reports whether the SSD is out of service.
func (c *Cache) Failed() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.failure != nil
}

// CleanBlocks is no file's id. To RevokeFile it stands for the clean blocks of all files.
const CleanBlocks NoteID = 0

// DropClean empties the cache of clean blocks, durably.
func (c *Cache) DropClean() error {
	c.mu.Lock()
	for _, id := range slices.Sorted(maps.Keys(c.files)) {
		c.removeRange(c.files[id], 0, endOfBlocks, false)
	}
	c.fitPolicy()
	c.mu.Unlock()
	return c.Commit()
}

// outdate stands in for the writing flag, which a failed log cannot take, so that after a crash the log's
// clean blocks are not trusted over what is about to be written. It moves the ctime of backing files
// durably. A file system without stable identities may keep no ctime, so there it revokes those blocks.
func (c *Cache) outdate(jobs []job) {
	var due []*job
	var backings []Backing
	var handles []hdd.Handle
	for i := range jobs {
		j := &jobs[i]
		c.mu.Lock()
		needed := j.handle != nil && !j.readOnly && c.failure != nil && j.file.home != nil && !j.file.work.outdated
		vague := j.file.work.vague
		c.mu.Unlock()
		if !needed || vague && c.revokeClean() {
			continue
		}
		// Whatever fails here, the data is better off on backing.
		if attr, err := j.handle.Stat(); err == nil && j.handle.SetTimes(&attr.Atime, nil) == nil {
			due, backings, handles = append(due, j), append(backings, j.backing), append(handles, j.handle)
		}
	}
	if len(due) == 0 {
		return
	}
	for i, err := range c.disk.Sync(backings, handles) {
		f := due[i].file
		c.mu.Lock()
		if f.work.outdated = err == nil; err != nil {
			f.syncFailed(err)
		}
		c.mu.Unlock()
	}
}

func (c *Cache) revokeClean() (done bool) {
	if !c.cleanRevoked.Load() && c.disk.RevokeFile(c.Token(), CleanBlocks) == nil {
		c.cleanRevoked.Store(true)
	}
	return c.cleanRevoked.Load()
}

// leaveLog returns once recovery can no longer undo what is done to backing from now on.
func (c *Cache) leaveLog() error {
	c.leaving.Lock()
	defer c.leaving.Unlock()
	defer c.revokeWrittenBack()
	if c.left {
		// Old names can still be replayed, so keep trying; but not each time on an SSD that has already refused.
		if c.cfg.Now().Sub(c.triedAt) >= maxRetryDelay {
			c.tryInvalidate()
		}
		return nil
	}
	c.mu.Lock()
	failure, resumed := c.failure, c.resumed
	c.mu.Unlock()
	if !resumed {
		return failure
	}
	_ = c.Drain(context.Background(), nil, nil) // a file that fails stays pending
	c.tryInvalidate()
	c.left = true
	return nil
}

// revoke comes between leaveLog and a change to the file. The change may keep
// the size, and the kernel picks the mtime, so recovery could not see that its version is older.
func (f *File) revoke() error {
	f.cache.leaving.Lock()
	defer f.cache.leaving.Unlock()
	return f.cache.revoke(f)
}

// revokeIfAhead ends a barrier on a file that backing may have in a newer version than the log.
func (f *File) revokeIfAhead() error {
	c := f.cache
	c.mu.Lock()
	ahead := slices.Contains(c.ahead, f) && !f.holdsData()
	c.mu.Unlock()
	if !ahead {
		return nil
	}
	return f.revoke()
}

// revokeWrittenBack does the same for all that backing has by now. The caller holds leaving.
func (c *Cache) revokeWrittenBack() {
	c.mu.Lock()
	done := slices.DeleteFunc(slices.Clone(c.ahead), (*File).holdsData)
	c.mu.Unlock()
	done = slices.DeleteFunc(done, func(f *File) bool { return c.revoke(f) != nil })
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ahead = slices.DeleteFunc(c.ahead, func(f *File) bool { return slices.Contains(done, f) })
}

// revoke fails if that cannot be recorded, and recovery would take a later change for an
// unfinished write-back and finish it. The caller holds leaving.
func (c *Cache) revoke(f *File) error {
	c.mu.Lock()
	identity := f.identity
	owed, listed := c.unrevoked[identity]
	c.mu.Unlock()
	if !listed || c.invalidated {
		return nil
	}
	if err := c.disk.RevokeFile(c.Token(), owed.id); err != nil && owed.replayable {
		return fmt.Errorf("the failed SSD holds an older version of the file, and that cannot be recorded: %s: %w", err.Error(), syscall.EIO)
	} else if err != nil {
		c.cfg.Logger.Warn("the failed SSD holds an older version of a file, and that cannot be recorded; do not mount this cache again", "error", err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.unrevoked, identity)
	return nil
}

// tryInvalidate voids the log if backing has all that it promised, and
// otherwise its notes, which would undo later changes to names. The caller holds leaving.
func (c *Cache) tryInvalidate() {
	owes := c.owesBacking()
	if c.invalidated || owes && c.notesRevoked || c.disk.Checkpoint() != nil {
		return
	}
	if owes {
		c.notesRevoked = c.disk.RevokeNotes(c.Token()) == nil
	} else {
		c.triedAt, c.invalidated = c.cfg.Now(), c.invalidate() == nil
	}
}

func (c *Cache) owesBacking() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for e := c.pending.Front(); e != nil; e = e.Next() {
		if f := e.Value.(*File); f.holdsData() || f.is(flagTimed) && f.work.absorbed && f.work.stall != nil {
			return true
		}
	}
	return false
}

// invalidate empties the cache on flash, by giving it a new id, or else has it revoked.
func (c *Cache) invalidate() error {
	s := &c.labels.super
	rand.Read(s.id[:])
	s.ending, s.durable, s.voids = endedSettled, 0, nil
	if c.labels.write(c.dev) == nil {
		return nil
	}
	return c.disk.Revoke(c.Token())
}
