package volume

import (
	"maps"
	"slices"

	"github.com/hybridfs/hybridfs/blockcache"
)

// maxListed bounds the lists of files in Stats.
const maxListed = 32

// Stats are the figures of a mount.
type Stats struct {
	blockcache.Stats
	// SlowBarriers counts, by reason, the times that persist had to wait for backing.
	SlowBarriers map[string]uint64
	// Health is "ok", "backing failing", "ssd failed", or the last two joined by a comma.
	Health string
	// Loading is set while the cache is loaded behind the mount.
	Loading bool
	// SafeToRemove is set if backing has everything.
	SafeToRemove bool
	// AtRisk names files whose write-back is failing.
	AtRisk []string
	// TreeBytes is what the tree takes on flash, and TreeEntries counts the names in it.
	TreeBytes, TreeEntries uint64
}

// Stats returns the mount's figures.
func (v *Volume) Stats() Stats {
	defer v.loader.enter().leave()
	s := Stats{Stats: v.cache.Stats(), Health: "ok"}
	if v.loader.early.Load() {
		s.Layout, s.Failure = v.loader.layout, v.loader.failure()
		s.Loading = s.Failure == nil
		s.CapacityBytes = uint64(s.Layout.Capacity) * blockBytes
	}
	if m := v.tree.Load(); m != nil {
		s.TreeBytes, s.TreeEntries = m.Size()
	}
	for _, stall := range slices.Concat(v.cache.AtRisk(maxListed)) {
		s.AtRisk = append(s.AtRisk, stall.Backing.Name())
	}
	slices.Sort(s.AtRisk)
	s.AtRisk = slices.Compact(s.AtRisk)
	switch failed, stalled := s.Failure != nil, len(s.AtRisk) > 0; {
	case failed && stalled:
		s.Health = "backing failing, ssd failed"
	case failed:
		s.Health = "ssd failed"
	case stalled:
		s.Health = "backing failing"
	}
	v.journal.mu.Lock()
	// In persist, a name that was fsynced may so far be durable in the log alone.
	s.SafeToRemove = !s.PendingData && (len(v.journal.unretired) == 0 || !v.logSuffices())
	v.journal.mu.Unlock()
	v.mu.Lock()
	defer v.mu.Unlock()
	s.SlowBarriers = maps.Clone(v.slow)
	return s
}

// Counters returns a regular file's figures, and zeros for anything else.
func (v *Volume) Counters(n *Node) blockcache.Counters {
	defer v.loader.enter().leave()
	if n.inode.file == nil {
		return blockcache.Counters{}
	}
	return n.inode.file.Counters()
}
