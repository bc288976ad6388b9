package hybridfs

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/fs"
	"github.com/hybridfs/hybridfs/internal/daemon"
	"github.com/hybridfs/hybridfs/policy"
)

// A duration of 0 in a Config stands for its default, so these say what it cannot.
const (
	// Immediately is no delay at all.
	Immediately time.Duration = -1
	// Never turns Revalidate off.
	Never time.Duration = -2
)

const (
	defaultWritebackDelay = 5 * time.Second
	defaultRevalidate     = 5 * time.Second
	defaultRAMPolicy      = "sac"
)

// Config holds a mount's settings. The zero Config is "hybridfs mount" without
// flags. An error that suggests a flag means the field that names it here.
type Config struct {
	// CacheDir (--cache) is a directory on the SSD. The default is one for each backing directory, in ~/.cache/hybridfs.
	CacheDir string
	// CacheSize (--cache-size) is in bytes. The default is the existing cache's, or else a tenth of the free space.
	CacheSize int64
	// Policy (--policy) decides what the SSD keeps. It comes from policy.Parse or policy.Register.
	Policy policy.Spec
	// WritePolicy (--write-policy) says where writes go and what fsync waits for. Persist needs a CacheDir.
	WritePolicy blockcache.WritePolicy
	// WritebackDelay is how long dirty data rests, space permitting, or Immediately. The default is 5 seconds.
	WritebackDelay time.Duration
	// FlushOrder is the order of write-back.
	FlushOrder blockcache.FlushOrder
	// Revalidate is how soon a fresh open sees a change made directly in backing,
	// or Immediately, or Never. The default is 5 seconds.
	Revalidate time.Duration
	// Exclusive (--exclusive) is your word that backing changes only through this mount, also between
	// mounts. What is cached is then served with no call on backing, and the mount starts without
	// backing if need be. Any Revalidate is then Never, but Immediately still turns the kernel's caching off.
	Exclusive bool
	// RAMSize, unless 0, is the bytes of a tier in RAM above the SSD.
	RAMSize int64
	// RAMPolicy is the block policy of that tier. The default is sac.
	RAMPolicy policy.Spec
	// WearBudget, unless 0, limits admissions to so many times the cache's size a day.
	WearBudget float64
	// AllowOther (--allow-other) lets other users in, as far as file permissions do.
	AllowOther bool
	// Flags are the mount flags that the kernel enforces, such as ReadOnly.
	Flags fs.Flags

	// FlashModel is the SSD that the statistics assume. With SimulateLatency the mount also waits for it.
	FlashModel      flashdev.Model
	SimulateLatency bool
	// SimulateHDD adds a hard disk's seek and transfer time to backing.
	SimulateHDD bool
	// TracePath (--record-trace) names a file for the block trace that "hybridfs sim" reads.
	TracePath string
	// MetricsAddress (--metrics) is where to serve Prometheus metrics: HOST:PORT, or a bare port on loopback.
	MetricsAddress string

	// Logger receives the log, unless it is nil.
	Logger *slog.Logger
	// LogToFile also writes the log to hybridfs.log in the cache directory.
	LogToFile bool
	// Waiting is called again and again during Mount, while an earlier mount
	// of the same directory is still writing back. It may be nil.
	Waiting func(pid int, leftBytes int64)
	// Draining is told from time to time how much the write-back after the
	// unmount has left. It must not wait for the Server, and may be nil.
	Draining func(leftBytes int64)

	// Dedicated says that the process exists for this one mount, and exits after it.
	// Mount then clears the umask, raises the limit on open files, tunes GOMAXPROCS
	// and GOGC unless the environment sets them, and with LogToFile has a crash logged
	// too. "hybridfs umount" waits for the exit. Otherwise the process is left as it is.
	Dedicated bool
}

// check names the first bad setting among those that the daemon does not judge.
func (c Config) check(backing, mountPoint string) error {
	switch {
	case backing == "":
		return errors.New("the path of the backing directory is empty")
	case mountPoint == "":
		return errors.New("the path of the mount point is empty")
	case c.CacheSize < 0:
		return fmt.Errorf("CacheSize %d is negative; give a number of bytes, or 0 for the default", c.CacheSize)
	case c.WritePolicy == blockcache.Persist && c.CacheDir == "":
		return errors.New("the write policy persist needs a CacheDir: it keeps the only copy of new data there, and cleaners empty the default directory")
	case c.WritebackDelay < 0 && c.WritebackDelay != Immediately:
		return errors.New("WritebackDelay is negative or Never; give a positive time, Immediately, or 0 for the default")
	case c.Revalidate < 0 && c.Revalidate != Immediately && c.Revalidate != Never:
		return fmt.Errorf("a Revalidate of %v is negative; give a positive time, Immediately, Never, or 0 for the default", c.Revalidate)
	case c.RAMSize == 0 && c.RAMPolicy != policy.Spec{}:
		return errors.New("RAMPolicy needs a RAM tier: set RAMSize too")
	}
	return nil
}

// forDaemon fills in the defaults.
func (c Config) forDaemon(backing, mountPoint string) (cfg daemon.Config, err error) {
	if err := c.check(backing, mountPoint); err != nil {
		return cfg, err
	}
	if c.MetricsAddress != "" {
		address, err := daemon.ParseMetricsAddress(c.MetricsAddress)
		if err != nil {
			return cfg, fmt.Errorf("MetricsAddress %q: %w", c.MetricsAddress, err)
		}
		c.MetricsAddress = address
	}
	// The engine has the same default, but a trace has to name it.
	if c.RAMPolicy == (policy.Spec{}) {
		if c.RAMPolicy, err = policy.Parse(defaultRAMPolicy); err != nil {
			return cfg, err
		}
	}
	if c.Waiting == nil {
		c.Waiting = func(int, int64) {}
	}
	return daemon.Config{
		Backing:    backing,
		MountPoint: mountPoint,
		CacheDir:   c.CacheDir,
		CacheSize:  c.CacheSize,
		Cache: blockcache.Config{
			Policy:         c.Policy,
			WritePolicy:    c.WritePolicy,
			WritebackDelay: duration(c.WritebackDelay, defaultWritebackDelay),
			FlushOrder:     c.FlushOrder,
			RAMSize:        c.RAMSize,
			RAMPolicy:      c.RAMPolicy,
			WearBudget:     c.WearBudget,
			Model:          c.FlashModel,
			Clock:          flashdev.RealClock(c.SimulateLatency),
		},
		Revalidate:     duration(c.Revalidate, defaultRevalidate),
		Exclusive:      c.Exclusive,
		SimulateHDD:    c.SimulateHDD,
		AllowOther:     c.AllowOther,
		Flags:          c.Flags,
		TracePath:      c.TracePath,
		MetricsAddress: c.MetricsAddress,
		Logger:         cmp.Or(c.Logger, slog.New(slog.DiscardHandler)),
		LogToFile:      c.LogToFile,
		Waiting:        c.Waiting,
		Dedicated:      c.Dedicated,
	}, nil
}

// duration translates to the daemon's terms, in which 0 is no delay and -1 is never.
func duration(d, byDefault time.Duration) time.Duration {
	switch d {
	case Immediately:
		return 0
	case Never:
		return -1
	}
	return cmp.Or(d, byDefault)
}
