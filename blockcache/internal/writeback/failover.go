package writeback

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/blockcache/internal/lifecycle"
	"github.com/hybridfs/hybridfs/hdd"
)

// This file takes the cache out of service when the SSD fails. From then on
// all writes go straight to backing. The log on flash stays as it was, and the
// SSD may work again at the next mount; so before anything newer is promised,
// the log is made harmless.

// CleanBlocks is no file's id. To Disk.RevokeFile it stands for the clean blocks of all files.
const CleanBlocks format.ID = 0

// retreat is how harmless the log has been made. It starts at zero, and only grows.
type retreat uint8

const (
	// dataLeft: changes to backing are safe from a replay of data.
	dataLeft retreat = iota + 1
	// recordsRevoked: nor can the user records undo them.
	recordsRevoked
	// voided: the log will not be loaded again.
	voided
)

type failover struct {
	m *Manager
	// cleanRevoked needs no lock, since a round sets it whether or not mu is held.
	cleanRevoked atomic.Bool

	// mu serialises the steps of the retreat, and guards these.
	mu      sync.Mutex
	reached retreat
	triedAt time.Time

	// The placement's lock guards the rest. unrevoked holds the files that the log may owe something and that
	// have not been changed since. ahead holds those that may be newer than the log's version, until backing has all of them.
	unrevoked map[hdd.Identity]owedFile
	ahead     []*File
}

// owedFile is a file to which a failed log may owe something.
type owedFile struct {
	id format.ID
	// replayable is set if the log may have announced a write-back of it.
	replayable bool
}

// begin runs under the lock, at the log's failure.
func (fo *failover) begin(cause error) {
	m := fo.m
	m.totals.LogFailures++
	m.cfg.Life.Enter(lifecycle.Degraded)
	m.cfg.Logger.Error("the SSD failed; the mount goes on from backing", "error", cause)
	fo.unrevoked = map[hdd.Identity]owedFile{}
	for blocks := range m.place.Files() {
		if f := fileOf(blocks); f.open != nil && f.open.writes.absorbed && !f.orphaned {
			replayable := f.loggedWriting || f.entry.LoggedIn() > m.log.Durable()
			if fo.unrevoked[f.state.Identity] = (owedFile{blocks.ID(), replayable}); replayable || f.open.commits.data > m.log.Durable() {
				fo.ahead = append(fo.ahead, f)
			}
		}
	}
	m.Wake.Raise()
}

// PassThrough makes a new manager work as after a failure, with a log that there is no need to make harmless.
func (m *Manager) PassThrough(why error) {
	m.log.Disable(why)
	m.failover.reached = voided
}

// LeaveLog returns once recovery can no longer undo what is done to backing from now on. The log must have failed.
func (m *Manager) LeaveLog() error { return m.failover.leaveLog() }

// VoidLog is the last try to make a failed log harmless, and reports whether it is.
func (m *Manager) VoidLog() bool {
	fo := &m.failover
	fo.mu.Lock()
	defer fo.mu.Unlock()
	left := fo.reached >= dataLeft
	fo.tryToVoid()
	return left || fo.reached == voided
}

func (fo *failover) leaveLog() error {
	m := fo.m
	fo.mu.Lock()
	defer fo.mu.Unlock()
	defer fo.revokeWrittenBack()
	if fo.reached >= dataLeft {
		// Old names can still be replayed, so keep trying; but not each time on an SSD that has already refused.
		if m.cfg.Now().Sub(fo.triedAt) >= maxRetryDelay {
			fo.tryToVoid()
		}
		return nil
	}
	if m.cfg.Life.Phase() < lifecycle.Serving {
		m.place.Lock()
		defer m.place.Unlock()
		return m.log.Err()
	}
	_ = m.Drain(context.Background(), nil, nil) // a file that fails stays in the backlog
	fo.reached = dataLeft
	fo.tryToVoid()
	return nil
}

// tryToVoid voids the log if backing has all that it promised, and otherwise
// its user records, which would undo later changes to names. The caller holds mu.
func (fo *failover) tryToVoid() {
	m, goal := fo.m, voided
	if fo.owesBacking() {
		goal = recordsRevoked
	}
	disk, labels := m.cfg.Disk, m.log.Labels
	if fo.reached >= goal || disk.Checkpoint() != nil {
		return
	}
	var err error
	if goal == recordsRevoked {
		err = disk.RevokeRecords(labels.Token(0))
	} else if fo.triedAt = m.cfg.Now(); labels.Invalidate(m.log.Flash) != nil {
		err = disk.Revoke(labels.Token(0))
	}
	if err == nil {
		fo.reached = goal
	}
}

func (fo *failover) owesBacking() bool {
	fo.m.place.Lock()
	defer fo.m.place.Unlock()
	for f := range fo.m.backlog.all {
		if f.holdsData() || f.state.Is(format.Timed) && f.open.writes.absorbed && f.open.progress.err != nil {
			return true
		}
	}
	return false
}

// outdate takes the place of the Writing flag, which a failed log cannot take, so that after a crash the log's
// clean blocks are not trusted over what is about to be written. It moves the ctime of backing files
// durably. A file system without stable identities may keep no ctime, so there it revokes those blocks.
func (fo *failover) outdate(jobs []job) {
	m := fo.m
	var due jobList
	for i := range jobs {
		j := &jobs[i]
		m.place.Lock()
		needed := j.handle != nil && !j.readOnly && m.log.Err() != nil && j.file.entry.Logged() && !j.file.open.modified.outdated
		m.place.Unlock()
		if !needed || j.file.open.traits.unstable && fo.revokeClean() {
			continue
		}
		// Whatever fails here, the data is better off on backing.
		if attr, err := j.handle.Stat(); err == nil && j.handle.SetTimes(&attr.Atime, nil) == nil {
			due = append(due, j)
		}
	}
	for i, err := range due.sync(m.cfg.Disk) {
		f := due[i].file
		m.place.Lock()
		if f.open.modified.outdated = err == nil; err != nil {
			f.syncFailed(err)
		}
		m.place.Unlock()
	}
}

func (fo *failover) revokeClean() (done bool) {
	if !fo.cleanRevoked.Load() && fo.m.cfg.Disk.RevokeFile(fo.m.log.Labels.Token(0), CleanBlocks) == nil {
		fo.cleanRevoked.Store(true)
	}
	return fo.cleanRevoked.Load()
}

// revoke comes between leaveLog and a change to the file. The change may keep
// the size, and the kernel picks the mtime, so recovery could not see that its version is older.
func (fo *failover) revoke(f *File) error {
	fo.mu.Lock()
	defer fo.mu.Unlock()
	return fo.revokeLocked(f)
}

// revokeIfAhead ends a barrier on a file that backing may have in a newer version than the log.
func (fo *failover) revokeIfAhead(f *File) error {
	fo.m.place.Lock()
	ahead := slices.Contains(fo.ahead, f) && !f.holdsData()
	fo.m.place.Unlock()
	if !ahead {
		return nil
	}
	return fo.revoke(f)
}

// revokeWrittenBack does the same for all that backing has by now. The caller holds mu.
func (fo *failover) revokeWrittenBack() {
	place := fo.m.place
	place.Lock()
	done := slices.DeleteFunc(slices.Clone(fo.ahead), (*File).holdsData)
	place.Unlock()
	done = slices.DeleteFunc(done, func(f *File) bool { return fo.revokeLocked(f) != nil })
	place.Lock()
	defer place.Unlock()
	fo.ahead = slices.DeleteFunc(fo.ahead, func(f *File) bool { return slices.Contains(done, f) })
}

// revokeLocked fails if that cannot be recorded, and recovery would take a later change for an
// unfinished write-back and finish it. The caller holds mu.
func (fo *failover) revokeLocked(f *File) error {
	m := fo.m
	m.place.Lock()
	identity := f.state.Identity
	owed, listed := fo.unrevoked[identity]
	m.place.Unlock()
	if !listed || fo.reached == voided {
		return nil
	}
	if err := m.cfg.Disk.RevokeFile(m.log.Labels.Token(0), owed.id); err != nil && owed.replayable {
		return fmt.Errorf("the failed SSD holds an older version of the file, and that cannot be recorded: %s: %w", err.Error(), syscall.EIO)
	} else if err != nil {
		m.cfg.Logger.Warn("the failed SSD holds an older version of a file, and that cannot be recorded; do not mount this cache again", "error", err)
	}
	m.place.Lock()
	defer m.place.Unlock()
	delete(fo.unrevoked, identity)
	return nil
}
