package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/cmd/hybridfs/internal/load"
	"github.com/hybridfs/hybridfs/internal/sim"
	"github.com/hybridfs/hybridfs/policy"
)

func newBenchCommand() *cobra.Command {
	var b bench
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "bench [flags] [DIR]",
		Short: "Compare a directory's speed with and without the cache",
		Long: `Run built-in loads in DIR, first bare and then through a mount, in scratch
directories that are removed afterwards. DIR defaults to $TMPDIR or /tmp.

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
			if len(args) > 0 {
				b.parent = args[0]
			}
			if err := b.checkFlags(asJSON); err != nil {
				return usageError{err}
			}
			return runBench(cmd, &b, asJSON)
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	parsedFlag(flags, &b.loads, listOf(load.Parse), "load", "LIST", "webserver,randread,varmail", "loads to run")
	parsedFlag(flags, &b.policies, listOf(asTyped(policy.Parse)), "policy", "LIST", defaultPolicy, "policies to compare, each as NAME[:key=value]")
	parsedFlag(flags, &b.writePolicies, listOf(asTyped(blockcache.ParseWritePolicy)), "write-policy", "LIST", "through,flush,persist", "write policies to compare in varmail")
	parsedFlag(flags, &b.cacheParent, parsePath, "cache", "DIR", "", "directory on the SSD (default: ~/.cache)")
	parsedFlag(flags, &b.cacheSize, parseCacheSize, "cache-size", "SIZE", "256MiB", "the cache's size, which sets the loads' too")
	parsedFlag(flags, &b.duration, parseDuration, "duration", "TIME", "5s", "how long each measurement runs")
	flags.BoolVar(&b.simulateHDD, "simulate-hdd", false, "give DIR a hard disk's timing; leaves out the bare runs")
	flags.BoolVar(&b.wantFileStats, "file-stats", false, "also show the statistics of one file")
	flags.BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

// checkFlags finds the mistakes that no flag shows alone, before anything is made.
func (b *bench) checkFlags(asJSON bool) error {
	switch {
	case b.duration == 0:
		return errors.New("--duration must be positive")
	case b.wantFileStats && asJSON:
		return errors.New("--file-stats is for people; leave it or --json out")
	}
	for _, text := range b.policies {
		spec, err := policy.Parse(text)
		if err != nil {
			return err
		}
		if _, err := blockcache.LayoutForBytes(b.cacheSize, spec); err != nil {
			return err
		}
	}
	return nil
}

// listOf parses names parted by commas.
func listOf[T any](parse func(string) (T, error)) func(string) ([]T, error) {
	return func(list string) (values []T, err error) {
		if list == "" {
			return nil, errors.New("write at least one name")
		}
		for _, name := range sim.SplitList(list) {
			value, err := parse(name)
			if err != nil {
				return nil, err
			}
			values = append(values, value)
		}
		return values, nil
	}
}

// asTyped checks a value, and keeps its text for the mount command.
func asTyped[T any](parse func(string) (T, error)) func(string) (string, error) {
	return func(text string) (string, error) {
		_, err := parse(text)
		return text, err
	}
}

// benchOutcome is what --json prints.
type benchOutcome struct {
	CacheBytes   int64      `json:"cache_bytes"`
	SimulatedHDD bool       `json:"simulated_hdd"`
	Results      []benchRow `json:"results"`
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
		return json.NewEncoder(out).Encode(benchOutcome{b.cacheSize, b.simulateHDD, b.rows})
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
		run, written = row.Policy+" "+row.Run, size(row.FlashWriteBytes)
	}
	if reads := row.ReadHits + row.ReadMisses; reads > 0 {
		hits = percent(row.ReadHits, reads)
	}
	fmt.Fprintf(out, layout, row.Load, run, count(uint64(row.RequestsPerSecond+0.5)),
		fmt.Sprintf("%.1f", row.BytesPerSecond/(1<<20)), fmt.Sprintf("%.1fx", row.SpeedUp), hits, written)
}
