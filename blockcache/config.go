package blockcache

import (
	"cmp"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/placement"
	"github.com/hybridfs/hybridfs/blockcache/internal/writeback"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

// WritePolicy says where a write goes and what a barrier waits for.
type WritePolicy uint8

const (
	// Flush absorbs writes; a barrier syncs them on backing.
	Flush WritePolicy = iota
	// Persist absorbs writes; a barrier syncs them on flash.
	Persist
	// Through writes to backing and flash; a barrier syncs backing.
	Through
	// Around writes to backing alone; a barrier syncs backing.
	Around
	// Unsafe absorbs writes; a barrier does nothing.
	Unsafe
)

var writePolicyNames = []string{"flush", "persist", "through", "around", "unsafe"}

// ParseWritePolicy reads the name that String gives.
func ParseWritePolicy(name string) (WritePolicy, error) {
	return parseName[WritePolicy]("write policy", name, writePolicyNames)
}

func (p WritePolicy) String() string { return writePolicyNames[p] }

// Absorbs reports whether a write may rest on flash before it reaches backing.
func (p WritePolicy) Absorbs() bool { return p != Through && p != Around }

func (p WritePolicy) mode() writeback.Mode {
	mode := writeback.Mode{Absorbs: p.Absorbs(), CachesDirect: p == Through}
	switch p {
	case Persist:
		mode.Barrier = writeback.OnFlash
	case Unsafe:
		mode.Barrier = writeback.Nowhere
	}
	return mode
}

// FlushOrder is the order of write-back.
type FlushOrder uint8

const (
	// Ascending goes by inode number and offset, which spares a disk its seeks.
	Ascending FlushOrder = iota
	// LeastRecent starts with what was written longest ago.
	LeastRecent
)

var flushOrderNames = []string{"ascending", "lru"}

// ParseFlushOrder reads the name that String gives.
func ParseFlushOrder(name string) (FlushOrder, error) {
	return parseName[FlushOrder]("flush order", name, flushOrderNames)
}

func (o FlushOrder) String() string { return flushOrderNames[o] }

func parseName[T ~uint8](what, name string, known []string) (T, error) {
	i := slices.Index(known, name)
	if i < 0 {
		return 0, fmt.Errorf("unknown %s %q; choose one of %s", what, name, strings.Join(known, ", "))
	}
	return T(i), nil
}

const (
	defaultRAMPolicy = "sac"
	maxRAMBytes      = 1 << 42
)

// ParseRAMPolicy reads a policy that can run the RAM tier.
func ParseRAMPolicy(text string) (policy.Spec, error) {
	if spec, err := policy.Parse(text); err == nil && !spec.Containers() {
		return spec, nil
	}
	names := slices.DeleteFunc(policy.Names(), func(name string) bool {
		spec, _ := policy.Parse(name)
		return spec.Containers()
	})
	if name, _, _ := strings.Cut(text, ":"); slices.Contains(names, name) {
		return policy.Parse(text) // for the error about its options
	}
	return policy.Spec{}, fmt.Errorf("%q is no policy for RAM: choose one of %s", text, strings.Join(names, ", "))
}

// Config holds the settings that may differ from one mount of a cache to the next.
type Config struct {
	Policy      policy.Spec
	WritePolicy WritePolicy
	FlushOrder  FlushOrder
	// WritebackDelay is how long dirty data rests, space permitting.
	WritebackDelay time.Duration
	// WearBudget limits admissions, in drive writes per day. 0 is no limit.
	WearBudget float64
	// StreamBytes is the length from which a sequential write bypasses the log.
	// 0 picks one that suits the capacity.
	StreamBytes int64
	// RAMSize, unless 0, is the bytes of a tier above flash. The zero RAMPolicy is sac.
	RAMSize   int64
	RAMPolicy policy.Spec
	// VerifyMisses is for a caller that does not revalidate files. Each read
	// of backing is then followed by a comparison of the file with it.
	VerifyMisses bool
	// RoundFiles is the most files that one round of write-back keeps open. 0 is 256.
	RoundFiles int
	Model      flashdev.Model
	Clock      flashdev.Clock
	// Now is the wall clock; nil is time.Now.
	Now      func() time.Time
	Logger   *slog.Logger
	Recorder Recorder
	// Manual starts no goroutine: background work happens in Step, or when a call needs room.
	Manual bool
}

// Validate names the first setting that is out of range.
func (c Config) Validate() error {
	switch {
	case int(c.WritePolicy) >= len(writePolicyNames):
		return fmt.Errorf("unknown write policy %d", c.WritePolicy)
	case int(c.FlushOrder) >= len(flushOrderNames):
		return fmt.Errorf("unknown flush order %d", c.FlushOrder)
	case c.WritebackDelay < 0:
		return fmt.Errorf("the write-back delay %v is negative", c.WritebackDelay)
	case c.WearBudget < 0 || math.IsNaN(c.WearBudget) || math.IsInf(c.WearBudget, 0):
		return fmt.Errorf("the wear budget %v is not a positive number of drive writes per day", c.WearBudget)
	case c.StreamBytes < 0:
		return fmt.Errorf("the stream length %d is negative", c.StreamBytes)
	}
	if c.RAMSize != 0 && (c.RAMSize < block.Size || c.RAMSize > maxRAMBytes) {
		return fmt.Errorf("a RAM tier of %d bytes is not possible; give 0 for none, or 4 KiB to 4 TiB", c.RAMSize)
	}
	if c.RAMPolicy == (policy.Spec{}) {
		return nil
	}
	_, err := ParseRAMPolicy(c.RAMPolicy.String())
	return err
}

func (c Config) withDefaults(l Layout) Config {
	if c.Now == nil {
		c.Now = time.Now
	}
	if c.Clock == nil {
		c.Clock = flashdev.RealClock(false)
	}
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	c.RoundFiles = cmp.Or(max(c.RoundFiles, 0), 256)
	c.StreamBytes = cmp.Or(c.StreamBytes, placement.StreamBytes(c.Policy, l.Geometry, l.Capacity))
	if c.RAMPolicy == (policy.Spec{}) {
		c.RAMPolicy, _ = policy.Parse(defaultRAMPolicy)
	}
	return c
}
