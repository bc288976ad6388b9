package writeback

import (
	"cmp"

	"github.com/hybridfs/hybridfs/blockcache/internal/event"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
)

// Barrier makes the file's earlier writes, and all earlier user records, as durable as the mode promises.
// With dataOnly, a change to the times alone is left out. It reports whether it had to sync backing.
func (f *File) Barrier(dataOnly bool) (syncedBacking bool, err error) {
	m, w := f.m, f.open
	m.place.Lock()
	f.barriers++
	m.totals.Barriers++
	f.record(event.Barrier, 0, 0)
	skip, stale := m.cfg.Mode.Barrier == Nowhere || f.orphaned, w.stale
	logOnly := m.cfg.Mode.Barrier == OnFlash && m.log.Err() == nil
	bypassed, cut := w.direct.unsynced() || logOnly && !dataOnly && w.direct.timeSet, f.state.Is(format.Cut)
	owed := f.holdsData() || bypassed || !dataOnly && f.state.Is(format.Timed)
	if !logOnly && owed && !skip {
		m.backlog.lastDiskBarrier = m.cfg.Now()
	}
	commit := w.commits.last
	if dataOnly && logOnly && !bypassed {
		commit = min(commit, w.commits.data)
	}
	if commit = max(commit, m.log.Users.LastChange()); !w.writes.absorbed && !m.cfg.Mode.Absorbs {
		commit = 0
	}
	m.place.Unlock()
	switch {
	case stale:
		return false, ErrStale
	case skip: // but a loss is still reported
	case logOnly && bypassed:
		syncedBacking, err = true, f.lockAndWriteBack(order{awaited: true})
	case !logOnly && owed:
		syncedBacking, err = true, f.lockAndWriteBack(order{budget: allBlocks, dataOnly: dataOnly, awaited: true})
		if cut {
			// Recovery must not cut the file again: what follows the cut would then be on flash alone.
			commit = max(commit, m.latest())
		}
	}
	// Even where backing has it all, the log must not be left holding an older version.
	if err == nil && !skip && m.place.Commit(commit) != nil {
		if err = m.failover.leaveLog(); err == nil {
			// Leaving again revokes what the round has outdated.
			syncedBacking, err = true, cmp.Or(f.WriteBack(), m.failover.leaveLog(), m.failover.revokeIfAhead(f))
		}
	}
	m.place.Lock()
	defer m.place.Unlock()
	err, w.direct.told = cmp.Or(err, w.direct.loss()), true
	return syncedBacking, err
}

// WriteBack leaves nothing of the file owed that was owed when it began. The log may not know yet.
func (f *File) WriteBack() error { return f.lockAndWriteBack(wholeRound) }

// Flush is WriteBack, and returns once the log knows.
func (f *File) Flush() error {
	if err := f.WriteBack(); err != nil {
		return err
	}
	return f.m.AwaitAll()
}

// Barrier makes all earlier user records durable, and counts as a barrier.
func (m *Manager) Barrier() error {
	m.place.Lock()
	m.totals.Barriers++
	commit := m.log.Users.LastChange()
	m.place.Unlock()
	if m.cfg.Mode.Barrier == Nowhere {
		return nil
	}
	return m.Await(commit)
}
