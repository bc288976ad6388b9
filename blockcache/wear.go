package blockcache

import (
	"time"

	"github.com/hybridfs/hybridfs/policy"
)

// lifetime is the wear of a cache over all its mounts.
type lifetime struct {
	pages uint64
	// seconds is the time that it has been mounted.
	seconds uint64
}

// wear counts the pages written, and holds admissions to the budget. Every
// page is paid for, but only an admission can be refused. Cache.mu guards it.
type wear struct {
	before  lifetime
	pages   uint64
	started time.Time
	now     func() time.Time

	// rate is the budget in pages a second, or 0 for none.
	rate     float64
	tokens   float64
	refilled time.Time
	// refused remembers blocks that were turned away. One that comes back has shown its worth.
	refused []uint16
}

const (
	// An idle hour can be made up for; more would not be a daily limit.
	burstSeconds = 3600
	// Tokens up to this many seconds' worth are kept for blocks that have shown their worth.
	preferredSeconds = 0.2
)

func newWear(cfg Config, l Layout) wear {
	w := wear{now: cfg.Now, started: cfg.Now()}
	if cfg.WearBudget > 0 {
		w.rate = cfg.WearBudget * float64(l.Bytes()/blockSize) / (24 * time.Hour).Seconds()
		w.refilled, w.tokens = w.started, w.preferred()
		w.refused = make([]uint16, min(l.Capacity/4+1, 1<<22))
	}
	return w
}

func (w *wear) preferred() float64 { return w.rate * preferredSeconds }

func (w *wear) total(now time.Time) lifetime {
	return lifetime{w.before.pages + w.pages, w.before.seconds + uint64(max(now.Sub(w.started), 0)/time.Second)}
}

func (w *wear) spend(pages int) {
	w.pages += uint64(pages)
	w.tokens = max(w.tokens-float64(pages), -w.rate*burstSeconds-1)
}

// allows reports whether the budget covers one more clean block.
func (w *wear) allows(key policy.Key, proven bool) bool {
	if w.rate == 0 {
		return true
	}
	now := w.now()
	w.tokens = min(w.tokens+max(now.Sub(w.refilled).Seconds(), 0)*w.rate, w.rate*burstSeconds+1)
	w.refilled = now
	if w.tokens >= w.preferred()+1 {
		return true
	}
	hash := (uint64(key.File)*0x9e3779b97f4a7c15 ^ uint64(key.Block)) * 0xd6e8feb86659fd93
	seen, mark := &w.refused[(hash>>32)*uint64(len(w.refused))>>32], uint16(hash>>16)|1
	proven, *seen = proven || *seen == mark, mark
	return proven && w.tokens >= 1
}
