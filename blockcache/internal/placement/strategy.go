package placement

import (
	"slices"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

// strategy is how one kind of policy lays blocks out in containers.
type strategy interface {
	// route picks the stream for a block that the policy holds.
	route(policy.Request) policy.Stream
	placed(key policy.Key, at, from policy.Place, moved bool)
	// sealed tells of a container that takes no more blocks, and found of one that a load has found so.
	sealed(*flashlog.Container)
	found(*flashlog.Container, policy.Stream)
	// evictsByReclaim is true if the policy does not keep within its capacity by itself.
	evictsByReclaim() bool
	// victim returns nil to leave the choice to reclaim. short says that containers, and not blocks, are wanted.
	victim(short bool) *flashlog.Container
	survives(policy.Key, policy.Place) (policy.Stream, bool)
	erased(*flashlog.Container)
	neighbours(f *File, miss block.Range) []block.Range
}

func newStrategy(p *Placement) strategy {
	containers, ok := p.policy.(policy.ContainerPolicy)
	switch {
	case !ok:
		return byBlock{}
	case p.cfg.Policy.Buckets():
		return byBucket{byContainer{containers, p}}
	}
	return byContainer{containers, p}
}

// byBlock serves a policy that evicts single blocks. All go to one stream, and reclaim is greedy.
type byBlock struct{}

func (byBlock) route(policy.Request) policy.Stream                      { return 0 }
func (byBlock) placed(policy.Key, policy.Place, policy.Place, bool)     {}
func (byBlock) sealed(*flashlog.Container)                              {}
func (byBlock) found(*flashlog.Container, policy.Stream)                {}
func (byBlock) evictsByReclaim() bool                                   { return false }
func (byBlock) victim(bool) *flashlog.Container                         { return nil }
func (byBlock) survives(policy.Key, policy.Place) (policy.Stream, bool) { return 0, true }
func (byBlock) erased(*flashlog.Container)                              {}
func (byBlock) neighbours(*File, block.Range) []block.Range             { return nil }

// byContainer serves a policy that picks streams, victims and survivors itself.
type byContainer struct {
	policy policy.ContainerPolicy
	p      *Placement
}

func (c byContainer) route(req policy.Request) policy.Stream { return c.policy.Route(req) }

func (c byContainer) placed(key policy.Key, at, from policy.Place, moved bool) {
	c.policy.Placed(key, at, from, moved)
}

func (c byContainer) sealed(k *flashlog.Container) { c.found(k, k.Stream()) }

func (c byContainer) found(k *flashlog.Container, s policy.Stream) {
	c.policy.Sealed(policy.Container(k.ID()), s)
}

func (byContainer) evictsByReclaim() bool { return true }

func (c byContainer) victim(short bool) *flashlog.Container {
	log := c.p.log
	// A container that is all dead costs no hits, whatever the policy thinks.
	if k := log.Space.Cheapest(); k == nil || k.LiveCount() == 0 && short {
		return k
	}
	if id, ok := c.policy.Victim(); ok && int(id) < log.Flash.Containers {
		if k := log.Space.Container(flashdev.Container(id)); k.Reclaimable() {
			return k
		}
	}
	return nil
}

func (c byContainer) survives(key policy.Key, at policy.Place) (policy.Stream, bool) {
	return c.policy.Survives(key, at)
}

func (c byContainer) erased(k *flashlog.Container) { c.policy.Erased(policy.Container(k.ID())) }

func (byContainer) neighbours(*File, block.Range) []block.Range { return nil }

// byBucket serves a container policy that ties each container to a range of a file, as WLFC does.
type byBucket struct{ byContainer }

// sealed has a bucket written back, since a sealed one with dirty blocks has been evicted.
func (b byBucket) sealed(k *flashlog.Container) {
	if k.Stream() != 0 && k.DirtyCount() > 0 {
		b.p.evicted = append(b.p.evicted, k)
		b.p.OnEvictDirty()
	}
	b.byContainer.sealed(k)
}

// neighbours completes the buckets at either end of a miss. Those between them were read whole.
func (b byBucket) neighbours(f *File, miss block.Range) (ranges []block.Range) {
	spec := b.p.cfg.Policy
	if !spec.FillsBuckets() {
		return nil
	}
	size := block.No(spec.BucketBlocks(b.p.log.Flash.Pages))
	for _, end := range []block.No{miss.From, miss.To - 1} {
		if f.Has(end) {
			ranges = append(ranges, block.Range{From: end - end%size, To: end - end%size + size})
		}
	}
	return slices.Compact(ranges)
}
