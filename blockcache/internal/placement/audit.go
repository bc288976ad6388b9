package placement

import (
	"cmp"
	"fmt"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/invariants"
	"github.com/hybridfs/hybridfs/policy"
)

// audit cross-checks the placement after each transaction, in a build with invariants. Elsewhere it does nothing.
type audit struct {
	// resident is what the policy holds, going by its calls and its answers alone.
	resident map[policy.Key]struct{}
	// touched are the blocks that this transaction has changed. changes counts those since the last whole Check.
	touched []touched
	changes int
}

type touched struct {
	file  *File
	block block.No
}

func (a *audit) touch(f *File, b block.No) {
	if invariants.Enabled {
		a.touched = append(a.touched, touched{f, b})
	}
}

// evicted is told whether the policy may be wrong. A registered container policy has no guard that knows its blocks.
func (a *audit) evicted(key policy.Key, mayBeWrong bool) {
	if invariants.Enabled && !mayBeWrong {
		a.expect(key, true, "evicted")
	}
	delete(a.resident, key)
}

// step checks the blocks that have changed, and everything else as often as that costs no more.
func (a *audit) step(p *Placement) {
	var err error
	if len(a.resident) != p.totals.Kept {
		err = fmt.Errorf("the policy holds %d blocks, and %d pages say so", len(a.resident), p.totals.Kept)
	}
	for _, t := range a.touched {
		err = cmp.Or(err, p.checkBlock(t.file, t.block))
	}
	if a.changes += len(a.touched); a.changes > p.totals.Live+len(p.files)+p.log.Flash.Containers {
		a.changes, err = 0, cmp.Or(err, p.Check())
	}
	if a.touched = a.touched[:0]; err != nil {
		panic(err)
	}
}

func (a *audit) expect(key policy.Key, resident bool, what string) {
	if _, is := a.resident[key]; is != resident {
		panic(fmt.Sprintf("block %d of file %d was %s, but the policy has it: %v", key.Block, key.File, what, is))
	}
}

// watch returns the policy to call.
func (a *audit) watch(inner policy.Policy) policy.Policy {
	if !invariants.Enabled {
		return inner
	}
	a.resident = map[policy.Key]struct{}{}
	if containers, ok := inner.(policy.ContainerPolicy); ok {
		return watchedContainers{containers, watched{inner, a}}
	}
	return watched{inner, a}
}

type watched struct {
	policy.Policy
	audit *audit
}

func (w watched) Hit(req policy.Request) {
	w.audit.expect(req.Key, true, "hit")
	w.Policy.Hit(req)
}

func (w watched) Miss(req policy.Request) bool {
	w.audit.expect(req.Key, false, "missed")
	admitted := w.Policy.Miss(req)
	if admitted {
		w.audit.resident[req.Key] = struct{}{}
	}
	return admitted
}

func (w watched) Insert(key policy.Key) {
	w.audit.expect(key, false, "inserted")
	w.Policy.Insert(key)
	w.audit.resident[key] = struct{}{}
}

func (w watched) Remove(key policy.Key, at policy.Place) {
	w.audit.expect(key, true, "removed")
	delete(w.audit.resident, key)
	w.Policy.Remove(key, at)
}

type watchedContainers struct {
	policy.ContainerPolicy
	blocks watched
}

func (w watchedContainers) Hit(req policy.Request)                 { w.blocks.Hit(req) }
func (w watchedContainers) Miss(req policy.Request) bool           { return w.blocks.Miss(req) }
func (w watchedContainers) Insert(key policy.Key)                  { w.blocks.Insert(key) }
func (w watchedContainers) Remove(key policy.Key, at policy.Place) { w.blocks.Remove(key, at) }

func (w watchedContainers) Survives(key policy.Key, at policy.Place) (policy.Stream, bool) {
	stream, survives := w.ContainerPolicy.Survives(key, at)
	if !survives {
		w.blocks.audit.evicted(key, false)
	}
	return stream, survives
}
