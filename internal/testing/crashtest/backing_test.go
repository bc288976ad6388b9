package crashtest

import (
	"errors"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

// This file holds what a workload does differently on each kind of backing, as it would on the bare one.

// drawBacking picks the options of a personality. Local draws only what it must, so that its seeds keep their workloads.
func drawBacking(p fake.Personality, rng *rand.Rand) fake.Options {
	o := fake.Options{Personality: p}
	if p == fake.Local {
		o.UnstableInodes = rng.IntN(8) == 0
		return o
	}
	o.StillDirectories = rng.IntN(2) == 0
	if p.Remote() {
		o.ClockOffset = oneOf(rng, 0, -3*time.Hour, time.Minute, 24*time.Hour)
	}
	if p == fake.SMB {
		// Package hdd asks the server each time.
		o.FreshStats, o.Granularity = true, oneOf(rng, time.Second, 100*time.Nanosecond)
	}
	return o
}

func (s setup) supports(f fake.Feature) bool { return s.backing.Personality.Supports(f) }

// reportsOpens is what the mount has the kernel do.
func (s setup) reportsOpens() bool { return s.backing.Personality.Remote() }

// rounded gives the tree the mtimes that backing would keep.
func (s setup) rounded(found tree, err error) (tree, error) {
	for _, f := range found.files {
		f.mtime = s.backing.StoredTime(f.mtime)
	}
	return found, err
}

// closeRemoved closes the worker's deleted files, but for one that is only now being deleted. On NFS and SMB each has a name until then.
func (w *worker) closeRemoved(but tag) {
	if !w.reportsOpens() {
		return
	}
	var removed []tag
	w.mu.Lock()
	for t := range rootTag {
		if ref, held := w.held[t]; held && t != but && (ref.lostName || len(w.model.namesOf(t)) == 0) {
			removed = append(removed, t)
		}
	}
	w.mu.Unlock()
	for _, t := range removed {
		w.forget(t)
	}
}

// clearNames precedes a change that a deleted file's lingering name could block.
func (w *worker) clearNames(ofDirectory bool, leaving tag) {
	if ofDirectory || w.backing.Personality == fake.SMB {
		w.closeRemoved(leaving)
	}
}

// perhapsClose has half of the files that are removed or replaced on NFS and SMB not be open.
func (w *worker) perhapsClose(t tag) {
	if w.reportsOpens() && w.rng.IntN(2) == 0 {
		w.forget(t)
	} else if ref, held := w.held[t]; held && w.backing.Personality == fake.NFS && w.opens(t) {
		ref.lostName = true
		w.held[t] = ref
	}
}

func isSillyName(name string) bool { return strings.HasPrefix(name, ".nfs") }

// removeSillyNames is the server's nightly job, which removes what a client that lost power left open.
func removeSillyNames(dir hdd.Handle) error {
	entries, err := dir.List()
	for _, e := range entries {
		if isSillyName(e.Name) {
			err = errors.Join(err, dir.Unlink(e.Name), dir.Sync())
		} else if e.Type == directory {
			below, openErr := dir.Open(e.Name, hdd.ForRead)
			if err = errors.Join(err, openErr); openErr == nil {
				err = errors.Join(err, removeSillyNames(below), below.Close())
			}
		}
	}
	return err
}
