package placement

import (
	"math/bits"
	"time"

	"github.com/hybridfs/hybridfs/blockcache/internal/event"
	"github.com/hybridfs/hybridfs/blockcache/internal/extent"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/blockcache/internal/invariants"
	"github.com/hybridfs/hybridfs/blockcache/internal/ramtier"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

// Config describes a placement.
type Config struct {
	Policy policy.Spec
	// Capacity is the blocks that the policy may keep.
	Capacity int
	// WearBudget limits admissions, in drive writes per day. 0 is no limit.
	WearBudget float64
	Now        func() time.Time
	Pace       Pace
	// Events also has the policy hear of every hit at once, so that a replay can repeat the order.
	Events event.Sink
	// RAM, unless nil, is told of each page that dies.
	RAM *ramtier.Tier
}

// Totals are the figures of the whole cache, in blocks.
type Totals struct {
	// Of the Live blocks, the policy holds the Kept ones.
	Live, Kept, Dirty, Pinned int

	Hits, Stored, CopyForwards, ForcedEvictions uint64
	DroppedFills, ThrottledFills                uint64
	ChecksumErrors, Unreadable                  uint64
}

// Placement is the blocks of one cache.
type Placement struct {
	// OnEvictDirty runs under the lock when EachEvictedDirty has news. It is set before the placement is used.
	OnEvictDirty func()

	cfg       Config
	log       *flashlog.Log
	hits      hitQueue
	reclaimer Reclaimer

	policy   policy.Policy
	strategy strategy
	// policyCapacity is what the pinned and dirty blocks leave to the policy. slack is how far a container policy may overshoot it.
	policyCapacity, slack int
	budget                budget
	// sealing holds the containers that the policy has asked to seal, and evicted those that it gave up with dirty blocks.
	sealing, evicted []*flashlog.Container

	files map[policy.FileID]*File
	last  *File
	// images is nil until there has been an image.
	images *File
	// flushing marks the dirty pages that a write-back under way covers.
	kept, flushing marks
	// hiding holds the files that this transaction keeps from hits.
	hiding []*active
	totals Totals
	audit  audit
}

// marks is a bit for every page of the device.
type marks struct {
	words int
	all   format.Bitmap
}

func newMarks(geo flashdev.Geometry) marks {
	words := format.BitmapWords(geo.Pages)
	return marks{words, make(format.Bitmap, words*geo.Containers)}
}

func (m marks) of(k *flashlog.Container) format.Bitmap { return m.all[int(k.ID())*m.words:][:m.words] }

// New returns a placement without blocks, on a log that has none yet.
func New(log *flashlog.Log, cfg Config) *Placement {
	geo := log.Flash.Geometry
	p := &Placement{
		OnEvictDirty: func() {}, cfg: cfg, log: log, policyCapacity: cfg.Capacity, slack: cfg.Pace.Slack(log.Space.Reserves) * geo.Pages,
		budget: newBudget(cfg, geo), files: map[policy.FileID]*File{}, kept: newMarks(geo), flushing: newMarks(geo),
	}
	p.reclaimer = Reclaimer{p: p, log: log, space: &log.Space}
	p.policy = p.audit.watch(cfg.Policy.New(policy.Env{Capacity: cfg.Capacity, Containers: geo.Containers, Pages: geo.Pages, Host: host{p}}))
	p.strategy = newStrategy(p)
	log.OnSeal = p.strategy.sealed
	return p
}

// Lock begins a transaction of the log, in which the policy knows of all earlier hits.
func (p *Placement) Lock() {
	p.log.Lock()
	p.hearHits()
}

// Unlock ends it.
func (p *Placement) Unlock() {
	if invariants.Enabled {
		p.audit.step(p)
	}
	if len(p.hiding) > 0 {
		p.reveal()
	}
	p.log.Unlock()
}

// Start shows the policy the blocks that were restored, oldest first.
func (p *Placement) Start() {
	streams := policy.Stream(p.cfg.Policy.Streams(p.log.Flash.Containers))
	for _, k := range p.log.Space.Used() {
		k.EachLive(func(key policy.Key, page int) {
			if !p.File(key.File).pinned {
				p.policy.Insert(key)
				p.adopt(key, k, page)
			}
		})
		p.strategy.found(k, k.Stream()%streams)
		p.sealRequested()
	}
	p.Fit()
}

// Capacity is the blocks that fit. It needs no lock.
func (p *Placement) Capacity() int { return p.cfg.Capacity }

// Totals is for reading, and only under the lock.
func (p *Placement) Totals() *Totals { return &p.totals }

// Fit shrinks the policy by the pinned and dirty blocks that it does not hold. It follows each run of changes.
func (p *Placement) Fit() {
	capacity := p.cfg.Capacity
	want := max(capacity-(p.totals.Live-p.totals.Kept), capacity/8, 1)
	if step := capacity / 64; want < p.policyCapacity-step || want > p.policyCapacity+step ||
		want == capacity && want != p.policyCapacity {
		p.policyCapacity = want
		p.policy.Resize(want)
		p.sealRequested()
	}
	if p.reclaimer.Due() {
		p.log.Low.Raise()
	}
}

// host is the cache as its policy sees it.
type host struct{ p *Placement }

// Evict ignores a block that the policy does not hold, such as a pinned one.
func (h host) Evict(key policy.Key) {
	h.p.audit.evicted(key, h.p.strategy.evictsByReclaim())
	f := h.p.File(key.File)
	if f == nil {
		return
	}
	s := f.index.Get(key.Block)
	if s == extent.None {
		return
	}
	if k, page := h.p.log.Space.Locate(s); k.Dirty().Has(page) {
		h.p.disown(k, page)
	} else if h.p.kept.of(k).Has(page) {
		h.p.kill(f, key.Block, s)
	}
}

// Seal is put off until the policy's call has returned, since sealing calls the policy.
func (h host) Seal(s policy.Stream) { h.p.sealing = append(h.p.sealing, h.p.log.OpenContainer(s)) }

// Fixed counts the live pages that are dirty or not the policy's.
func (h host) Fixed(id policy.Container) (pages int) {
	k := h.p.log.Space.Container(flashdev.Container(id))
	dirty, kept := k.Dirty(), h.p.kept.of(k)
	for i, live := range k.Live() {
		pages += bits.OnesCount64(live & (dirty[i] | ^kept[i]))
	}
	return pages
}

// sealRequested follows every call of the policy.
func (p *Placement) sealRequested() {
	for len(p.sealing) > 0 {
		k := p.sealing[0]
		p.sealing = p.sealing[1:]
		p.log.Seal(k)
	}
}

func place(k *flashlog.Container, page int) policy.Place {
	return policy.Place{Container: policy.Container(k.ID()), Page: uint32(page)}
}
