package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime/debug"
	"sync/atomic"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/internal/sim"
	"github.com/hybridfs/hybridfs/internal/sim/report"
	"github.com/hybridfs/hybridfs/internal/sim/trace"
)

const longTrace = 30_000_000 // accesses

func newSimCommand() *cobra.Command {
	var s simSettings
	cmd := &cobra.Command{
		Use:   "sim [flags] TRACE",
		Short: "Replay a trace to choose a policy and a cache size",
		Long: `Replay a block trace through the mount's own engine, and report hits, wear and
latency for each policy at each cache size. TRACE is a file, or - for standard
input. Its format and compression are detected.

A trace from 'mount --record-trace' is replayed with that mount's settings,
except for those that a flag gives.`,
		Example: `  hybridfs sim --report report.html day.trace
  hybridfs sim --policy lru,arc,min+ --cache-size 1%,10% --json msr.csv.gz`,
		Args: operands("TRACE"),
		RunE: func(cmd *cobra.Command, args []string) error { return runSim(cmd, &s, args[0]) },
	}
	s.define(cmd)
	return cmd
}

func runSim(cmd *cobra.Command, s *simSettings, path string) error {
	if err := checkReportPath(s.reportPath, path); err != nil {
		return err
	}
	if err := trace.CheckColumns(s.format, s.columns); err != nil {
		return usageErrorf("%v", err)
	}
	bar := newProgress(cmd.ErrOrStderr())
	spool, err := spoolTrace(cmd, path, s, bar)
	if path == "-" {
		path = "standard input"
	}
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	defer spool.Close()
	if err := s.complete(cmd.Flags(), spool.Summary); err != nil {
		return err
	}

	// CSV has no place for the notes, and a doubt about units should not wait for the end of a long run.
	if s.csv || spool.Accesses > longTrace {
		for _, note := range spool.Notes {
			say(cmd.ErrOrStderr(), "hybridfs: %s", note)
		}
	}
	if spool.Accesses > longTrace {
		// The heap is then a few large arrays: cheap to collect, and too large to let double.
		defer debug.SetGCPercent(debug.SetGCPercent(25))
		debug.FreeOSMemory()
	}
	simulator := sim.New(spool, s.Options)
	stop := bar.keepDrawing(func() { bar.share("Simulating", simulator.Progress()) })
	page, err := simulatePage(cmd.Context(), simulator, s, filepath.Base(path))
	stop()
	if err != nil {
		return err
	}
	write := report.Table
	if s.json {
		write = report.JSON
	} else if s.csv {
		write = report.CSV
	}
	if s.reportPath != "" {
		page.MountFlags = s.mountFlags(cmd.Flags())
		err = writeReport(s.reportPath, page)
	}
	// The results are worth having even if the report failed.
	return errors.Join(write(cmd.OutOrStdout(), page.Outcome), err)
}

func simulatePage(ctx context.Context, simulator *sim.Simulator, s *simSettings, name string) (*report.Page, error) {
	results, err := simulator.Run(ctx, s.policies, s.sizes)
	if err != nil {
		return nil, err
	}
	page := &report.Page{Outcome: simulator.Outcome(name, results), EnduranceBytes: uint64(s.endurance)}
	if s.reportPath == "" {
		return page, nil
	}
	frontier, err := sim.ParsePolicies(report.FrontierPolicies)
	if err != nil {
		return nil, err
	}
	page.Frontier, err = simulator.Run(ctx, frontier, []sim.Size{report.Focus(results).Size})
	return page, err
}

// checkReportPath fails before the simulation rather than after it.
func checkReportPath(path, tracePath string) error {
	if path == "" {
		return nil
	}
	existing, err := os.Stat(path)
	if err != nil {
		if err := unix.Access(filepath.Dir(path), unix.W_OK); err != nil {
			return fmt.Errorf("cannot write the report in %s: %w", filepath.Dir(path), err)
		}
		return nil
	}
	if existing.IsDir() {
		return usageErrorf("--report names the directory %s; name a file, such as report.html", path)
	}
	if source, err := os.Stat(tracePath); err == nil && os.SameFile(existing, source) {
		return usageErrorf("--report would overwrite the trace %s", tracePath)
	}
	return nil
}

func writeReport(path string, page *report.Page) error {
	var html bytes.Buffer
	if err := report.HTML(&html, page); err != nil {
		return err
	}
	return os.WriteFile(path, html.Bytes(), 0o666)
}

func spoolTrace(cmd *cobra.Command, path string, s *simSettings, bar *progress) (*trace.Spool, error) {
	source := &countingReader{Reader: cmd.InOrStdin()}
	var total int64
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, errors.Unwrap(err) // the caller names the path
		}
		defer file.Close()
		source.Reader = file
		if info, err := file.Stat(); err == nil {
			total = info.Size()
		}
	}
	defer bar.keepDrawing(func() { bar.show("Reading", source.bytes.Load(), total) })()
	reader, err := trace.NewReader(source, s.format, s.columns...)
	if err != nil {
		return nil, err
	}
	return trace.NewSpool(cmd.Context(), reader)
}

type countingReader struct {
	io.Reader
	bytes atomic.Int64
}

func (r *countingReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.bytes.Add(int64(n))
	return n, err
}
