package blockcache

import (
	"cmp"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"strings"
	"time"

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
	return c.validateRAM()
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
	if c.Policy.Buckets() {
		c.StreamBytes = cmp.Or(c.StreamBytes, int64(c.Policy.BucketBlocks(l.Pages))*blockSize)
	}
	c.StreamBytes = cmp.Or(c.StreamBytes, min(32<<20, int64(l.Capacity)*blockSize/4))
	return c
}
