package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/hybridfs/hybridfs/cmd/hybridfs/internal/load"
	"github.com/hybridfs/hybridfs/internal/control/stats"
	"github.com/hybridfs/hybridfs/internal/daemon/cachedir"
)

// The runs of a load that only reads. Those of one that writes are named after the write policy.
const (
	benchBare = "bare"
	benchCold = "cold"
	benchWarm = "warm"
)

// bench is one invocation. Its mounts are other processes, made by this
// program's own commands, because a process that uses its own mount can deadlock.
type bench struct {
	parent, cacheParent        string
	loads                      []load.Load
	policies, writePolicies    []string
	cacheSize                  int64
	duration                   time.Duration
	simulateHDD, wantFileStats bool
	report                     func(benchRow)

	backing, point, cache string
	mounted               bool

	rows      []benchRow
	fileStats string
}

// benchRow is one measurement.
type benchRow struct {
	Load              string  `json:"load"`
	Run               string  `json:"run"`
	Policy            string  `json:"policy,omitempty"`
	RequestsPerSecond float64 `json:"requests_per_second"`
	BytesPerSecond    float64 `json:"bytes_per_second"`
	SpeedUp           float64 `json:"speed_up"`
	ReadHits          uint64  `json:"read_hits"`
	ReadMisses        uint64  `json:"read_misses"`
	FlashWriteBytes   uint64  `json:"flash_write_bytes"`
}

func (b *bench) run(ctx context.Context) (err error) {
	slow, err := benchScratch(b.parent)
	if err != nil {
		return err
	}
	defer func() { err = b.remove(slow, err) }()
	if b.cacheParent == "" {
		if b.cacheParent, err = cachedir.UserCache(); err == nil {
			err = os.MkdirAll(b.cacheParent, 0o700)
		}
		if err != nil {
			return fmt.Errorf("no place for the cache (%w): name one with --cache", err)
		}
	}
	fast, err := benchScratch(b.cacheParent)
	if err != nil {
		return err
	}
	defer func() { err = b.remove(fast, err) }()

	b.backing, b.point, b.cache = filepath.Join(slow, "data"), filepath.Join(fast, "mount"), filepath.Join(fast, "cache")
	if err := os.Mkdir(b.point, 0o700); err != nil {
		return err
	}
	for _, l := range b.loads {
		if err := b.compare(ctx, l); err != nil {
			return fmt.Errorf("%s: %w", l.Name, err)
		}
	}
	return nil
}

func benchScratch(parent string) (string, error) {
	dir, err := os.MkdirTemp(parent, "hybridfs-bench.")
	if err != nil {
		return "", fmt.Errorf("making a scratch directory: %w", err)
	}
	return filepath.Abs(dir)
}

// remove deletes a scratch directory, unless a mount still depends on it. An earlier error takes precedence.
func (b *bench) remove(dir string, earlier error) error {
	if b.mounted {
		return fmt.Errorf("%w; remove %s by hand", earlier, dir)
	}
	if err := os.RemoveAll(dir); earlier == nil {
		return err
	}
	return earlier
}

// compare makes all the runs of one load, on the same files.
func (b *bench) compare(ctx context.Context, l load.Load) error {
	if err := os.RemoveAll(b.backing); err != nil {
		return err
	}
	if err := l.Prepare(ctx, b.backing, b.cacheSize); err != nil {
		return err
	}
	// Only a mount can simulate the disk, so a bare run would measure another device.
	if !b.simulateHDD {
		if err := b.measure(ctx, l, benchRow{Run: benchBare}, load.Limit{Duration: b.duration}); err != nil {
			return err
		}
	}
	compare := b.compareReads
	if l.Writes {
		compare = b.compareWrites
	}
	for _, policy := range b.policies {
		if err := compare(ctx, l, policy); err != nil {
			return err
		}
	}
	return nil
}

func (b *bench) compareReads(ctx context.Context, l load.Load, policy string) error {
	if err := os.RemoveAll(b.cache); err != nil {
		return err
	}
	err := b.withMount(policy, "flush", func() error {
		if !l.Fits {
			// What to keep is the policy's choice, and each gets the same requests to learn from.
			return b.measure(ctx, l, benchRow{Run: benchCold, Policy: policy}, load.Limit{OnePass: true})
		}
		if err := b.measure(ctx, l, benchRow{Run: benchCold, Policy: policy}, load.Limit{Duration: b.duration, OnePass: true}); err != nil {
			return err
		}
		_, err := runSelf(ctx, "warm", b.point)
		return err
	})
	if err != nil {
		return err
	}
	return b.withMount(policy, "flush", func() error {
		return b.measure(ctx, l, benchRow{Run: benchWarm, Policy: policy}, load.Limit{Duration: b.duration})
	})
}

func (b *bench) compareWrites(ctx context.Context, l load.Load, policy string) error {
	for _, writePolicy := range b.writePolicies {
		if err := os.RemoveAll(b.cache); err != nil {
			return err
		}
		err := b.withMount(policy, writePolicy, func() error {
			return b.measure(ctx, l, benchRow{Run: writePolicy, Policy: policy}, load.Limit{Duration: b.duration})
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// withMount is not cancelled while it mounts or unmounts, so that it always knows what to clean up.
func (b *bench) withMount(policy, writePolicy string, use func() error) error {
	_, err := runSelf(context.Background(), "mount", "--cache", b.cache, "--cache-size", fmt.Sprint(b.cacheSize),
		"--policy", policy, "--write-policy", writePolicy, fmt.Sprint("--simulate-hdd=", b.simulateHDD), b.backing, b.point)
	if err != nil {
		return err
	}
	b.mounted = true
	used := use()
	if _, err := runSelf(context.Background(), "umount", b.point); err != nil {
		return err
	}
	b.mounted = false
	return used
}

// measure runs a load through the mount if there is one, and else on the bare directory.
func (b *bench) measure(ctx context.Context, l load.Load, row benchRow, limit load.Limit) error {
	dir, seed := b.backing, uint64(1)
	if b.mounted {
		dir = b.point
	}
	if row.Run == benchCold {
		seed++ // so that the warm run does not repeat it
	}
	before, err := b.totals(ctx)
	if err != nil {
		return err
	}
	result, err := l.Run(ctx, dir, b.cacheSize, limit, seed)
	if err != nil {
		return err
	}
	after, err := b.totals(ctx)
	if err != nil {
		return err
	}
	if b.wantFileStats && b.fileStats == "" && b.mounted && row.Run != benchCold {
		if b.fileStats, err = runSelf(ctx, "stats", l.Sample(dir, b.cacheSize)); err != nil {
			return err
		}
	}

	row.Load = l.Name
	row.RequestsPerSecond = float64(result.Requests) / result.Elapsed.Seconds()
	row.BytesPerSecond = float64(result.Bytes) / result.Elapsed.Seconds()
	row.ReadHits, row.ReadMisses = after.ReadHits-before.ReadHits, after.ReadMisses-before.ReadMisses
	row.FlashWriteBytes = after.FlashWriteBytes - before.FlashWriteBytes
	row.SpeedUp = 1
	for _, first := range b.rows {
		if first.Load == row.Load {
			row.SpeedUp = row.RequestsPerSecond / first.RequestsPerSecond
			break
		}
	}
	b.rows = append(b.rows, row)
	b.report(row)
	return nil
}

func (b *bench) totals(ctx context.Context) (totals stats.File, err error) {
	if !b.mounted {
		return totals, nil
	}
	text, err := runSelf(ctx, "stats", "--json", b.point)
	if err != nil {
		return totals, err
	}
	err = json.Unmarshal([]byte(text), &totals)
	return totals, err
}

// runSelf runs one of this program's commands, out of reach of the terminal's Ctrl-C.
func runSelf(ctx context.Context, args ...string) (string, error) {
	self, err := os.Executable()
	if err != nil {
		return "", err
	}
	cmd := exec.CommandContext(ctx, self, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	out, err := cmd.Output()
	if ctx.Err() != nil {
		return "", context.Cause(ctx)
	}
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && len(exit.Stderr) > 0 {
		return "", errors.New(strings.TrimPrefix(strings.TrimSpace(string(exit.Stderr)), "hybridfs: "))
	}
	return string(out), err
}
