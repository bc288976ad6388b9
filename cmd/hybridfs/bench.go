package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/load"
	"github.com/hybridfs/hybridfs/policy"
)

// benchFlags are the flags as typed.
type benchFlags struct {
	loads, policies, writePolicies []string
	cacheParent                    string
	cacheSize                      int64
	duration                       time.Duration
	simulateHDD, fileStats, json   bool
}

func newBenchCommand() *cobra.Command {
	var f benchFlags
	cmd := &cobra.Command{
		Use:   "bench [flags] [DIR]",
		Short: "Compare a directory's speed with and without the cache",
		Long: `Bench runs built-in loads in DIR, first bare and then through a mount. It works
in scratch folders, which it removes. DIR defaults to the temporary directory.

Loads:
  webserver  16 readers of small files that fit the cache
  randread   8 readers of random 4 KiB blocks in a file that fits the cache
  varmail    16 writers that replace and append to small files, with fsync
  skewed     16 readers of five times the cache, some files far more popular

Reads go past the page cache, so the figures are those of the devices. "cold" is
a first reading with an empty cache, and "warm" follows a remount. The speed-up
is against each load's first row.`,
		Example: `  hybridfs bench --cache /mnt/ssd /mnt/hdd
  hybridfs bench --simulate-hdd --load skewed --policy auto,larc,lru`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			b, err := f.plan(args)
			if err != nil {
				return usageError{err}
			}
			return runBench(cmd, b, f.json)
		},
	}
	flags := cmd.Flags()
	flags.StringSliceVar(&f.loads, "load", []string{"webserver", "randread", "varmail"}, "the `LOADS` to run")
	flags.StringSliceVar(&f.policies, "policy", []string{defaultPolicy}, "cache `POLICIES` to compare")
	flags.StringSliceVar(&f.writePolicies, "write-policy", []string{"through", "flush", "persist"}, "write `POLICIES` to compare in varmail")
	flags.StringVar(&f.cacheParent, "cache", "", "a `DIR` on the SSD (default: the user's cache directory)")
	parsedFlag(flags, &f.cacheSize, parseCacheSize, "cache-size", "SIZE", "256MiB", "the cache's size, which sets the loads' too")
	flags.DurationVar(&f.duration, "duration", 5*time.Second, "how long each measurement runs")
	flags.BoolVar(&f.simulateHDD, "simulate-hdd", false, "give DIR a hard disk's timing; leaves out the bare runs")
	flags.BoolVar(&f.fileStats, "file-stats", false, "also show the statistics of one file")
	flags.BoolVar(&f.json, "json", false, "print JSON")
	return cmd
}

// plan checks the flags, so that nothing is made before a mistake shows.
func (f benchFlags) plan(args []string) (*bench, error) {
	b := &bench{
		cacheParent: f.cacheParent, policies: benchPolicies(f.policies), writePolicies: f.writePolicies,
		cacheSize: f.cacheSize, duration: f.duration, simulateHDD: f.simulateHDD, wantFileStats: f.fileStats,
	}
	if len(args) > 0 {
		b.parent = args[0]
	}
	switch {
	case len(f.loads) == 0 || len(f.policies) == 0 || len(f.writePolicies) == 0:
		return nil, errors.New("--load, --policy and --write-policy each need at least one name")
	case f.duration <= 0:
		return nil, fmt.Errorf("--duration is %v, but must be positive", f.duration)
	case f.fileStats && f.json:
		return nil, errors.New("--file-stats is for people; leave it or --json out")
	}
	for _, name := range f.loads {
		l, err := load.Parse(name)
		if err != nil {
			return nil, err
		}
		b.loads = append(b.loads, l)
	}
	for _, text := range b.policies {
		spec, err := policy.Parse(text)
		if err != nil {
			return nil, err
		}
		if _, err := blockcache.LayoutForBytes(b.cacheSize, spec); err != nil {
			return nil, err
		}
	}
	for _, name := range f.writePolicies {
		if _, err := blockcache.ParseWritePolicy(name); err != nil {
			return nil, err
		}
	}
	return b, nil
}

// benchPolicies rejoins a policy's options, which the flag split at their commas.
func benchPolicies(pieces []string) (policies []string) {
	for _, piece := range pieces {
		if len(policies) > 0 && strings.Contains(piece, "=") && !strings.Contains(piece, ":") {
			policies[len(policies)-1] += "," + piece
		} else {
			policies = append(policies, piece)
		}
	}
	return policies
}

func runBench(cmd *cobra.Command, b *bench, asJSON bool) error {
	// SIGPIPE too: a reader that goes away must not leave a mount behind.
	ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	defer stop()
	out := cmd.OutOrStdout()
	b.report = func(row benchRow) {
		if !asJSON {
			printBenchRow(out, row, len(b.rows) == 1)
		}
	}
	if err := b.run(ctx); err != nil {
		return err
	}
	if asJSON {
		return json.NewEncoder(out).Encode(struct {
			CacheBytes   int64      `json:"cache_bytes"`
			SimulatedHDD bool       `json:"simulated_hdd"`
			Results      []benchRow `json:"results"`
		}{b.cacheSize, b.simulateHDD, b.rows})
	}
	if b.fileStats != "" {
		_, err := fmt.Fprintf(out, "\nWhat `hybridfs stats` said of one of the files:\n\n%s", b.fileStats)
		return err
	}
	return nil
}

func printBenchRow(out io.Writer, row benchRow, first bool) {
	const layout = "%-10s %-16s %11s %8s %9s %7s %12s\n"
	if first {
		fmt.Fprintf(out, layout, "load", "run", "requests/s", "MiB/s", "speed-up", "hits", "flash writes")
	}
	run, hits, written := row.Run, "", ""
	if row.Run != benchBare {
		run, written = row.Policy+" "+row.Run, humanize.IBytes(row.FlashWriteBytes)
	}
	if reads := row.ReadHits + row.ReadMisses; reads > 0 {
		hits = fmt.Sprintf("%.1f%%", 100*float64(row.ReadHits)/float64(reads))
	}
	fmt.Fprintf(out, layout, row.Load, run, humanize.Comma(int64(row.RequestsPerSecond+0.5)),
		fmt.Sprintf("%.1f", row.BytesPerSecond/(1<<20)), fmt.Sprintf("%.1fx", row.SpeedUp), hits, written)
}
