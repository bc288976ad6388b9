package placement

import (
	"time"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

// budget holds admissions to the wear budget. Every page is paid for, but only an admission can be refused.
type budget struct {
	now func() time.Time
	// rate is the budget in pages a second, or 0 for none.
	rate     float64
	tokens   float64
	refilled time.Time
	// paid counts the pages that tokens has paid for.
	paid uint64
	// refused remembers blocks that were turned away. One that comes back has shown its worth.
	refused []uint16
}

const (
	// An idle hour can be made up for; more would not be a daily limit.
	burstSeconds = 3600
	// Tokens up to this many seconds' worth are kept for blocks that have shown their worth.
	preferredSeconds = 0.2
)

func newBudget(cfg Config, geo flashdev.Geometry) budget {
	b := budget{now: cfg.Now}
	if cfg.WearBudget > 0 {
		b.rate = cfg.WearBudget * float64(geo.Bytes()/block.Size) / (24 * time.Hour).Seconds()
		b.refilled, b.tokens = cfg.Now(), b.preferred()
		b.refused = make([]uint16, min(cfg.Capacity/4+1, 1<<22))
	}
	return b
}

func (b *budget) preferred() float64 { return b.rate * preferredSeconds }

// allows reports whether the budget covers one more clean block, after so many pages were written in all.
func (b *budget) allows(key policy.Key, proven bool, written uint64) bool {
	if b.rate == 0 {
		return true
	}
	now, burst := b.now(), b.rate*burstSeconds+1
	b.tokens = max(b.tokens-float64(written-b.paid), -burst)
	b.tokens = min(b.tokens+max(now.Sub(b.refilled).Seconds(), 0)*b.rate, burst)
	b.refilled, b.paid = now, written
	if b.tokens >= b.preferred()+1 {
		return true
	}
	hash := (uint64(key.File)*0x9e3779b97f4a7c15 ^ uint64(key.Block)) * 0xd6e8feb86659fd93
	seen, mark := &b.refused[(hash>>32)*uint64(len(b.refused))>>32], uint16(hash>>16)|1
	proven, *seen = proven || *seen == mark, mark
	return proven && b.tokens >= 1
}
