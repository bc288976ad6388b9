package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/internal/control"
	"github.com/hybridfs/hybridfs/internal/control/stats"
)

const (
	enterScreen = "\x1b[?1049h\x1b[?25l"
	leaveScreen = "\x1b[?25h\x1b[?1049l"
	cursorHome  = "\x1b[H"
	eraseBelow  = "\x1b[J"

	pipedColumns, pipedRows = 80, 24
	// shownWakeups leaves a screen of that size room for the busiest files.
	shownWakeups = 3
)

func newTopCommand() *cobra.Command {
	var interval time.Duration
	var frames uint
	cmd := &cobra.Command{
		Use:   "top [flags] MOUNTPOINT",
		Short: "Watch a mount live",
		Long: `Show the hit ratio, each tier's throughput, dirty data, barrier latency, channel
load, wear and the busiest files, over each interval, and what last woke
backing. Press q to leave.

Reads that the kernel answers from its page cache never reach the daemon, so a
busy mount can look idle.`,
		Args: operands("MOUNTPOINT"),
		RunE: func(cmd *cobra.Command, args []string) error {
			address, err := daemonAt(args[0])
			if err != nil {
				return err
			}
			return top(cmd.OutOrStdout(), address, interval, frames)
		},
	}
	cmd.Flags().SortFlags = false
	parsedFlag(cmd.Flags(), &interval, parseInterval, "interval", "TIME", "1s", "time between frames")
	cmd.Flags().UintVarP(&frames, "count", "n", 0, "stop after `N` frames (default: never on a terminal, else 1)")
	return cmd
}

func top(out io.Writer, address control.Address, interval time.Duration, frames uint) error {
	call, err := control.Start(address, control.Request{Op: control.Watch, Duration: interval})
	if err != nil {
		return err
	}
	defer call.Close()
	before, err := call.Next()
	if err != nil || before.Stats == nil {
		return err
	}
	ctx, quit := signal.NotifyContext(context.Background(), stopSignals...)
	defer quit()
	defer context.AfterFunc(ctx, func() { call.Limit(0) })()

	columns, _ := terminalSize(out)
	live := columns > 0 && frames == 0
	if live {
		defer takeScreen(out, quit)()
		drawLive(out, before, before)
	}
	for shown := uint(0); live || shown < max(frames, 1); shown++ {
		now, err := call.Next()
		if ctx.Err() != nil {
			return nil
		}
		if err != nil || now.Final {
			return err
		}
		if live {
			drawLive(out, before, now)
		} else {
			fmt.Fprintln(out, strings.Join(frame(*before.Stats, *now.Stats, now.Busiest, pipedColumns, pipedRows), "\n")+"\n")
		}
		before = now
	}
	return nil
}

// takeScreen returns the function that gives the terminal back.
func takeScreen(out io.Writer, quit func()) func() {
	stdin := int(os.Stdin.Fd())
	saved, err := term.MakeRaw(stdin)
	if err == nil {
		go func() {
			defer quit()
			for key := make([]byte, 1); !strings.Contains("qQ\x03\x04", string(key)); {
				if _, err := os.Stdin.Read(key); err != nil {
					return
				}
			}
		}()
	}
	fmt.Fprint(out, enterScreen)
	return func() {
		fmt.Fprint(out, leaveScreen)
		if saved != nil {
			_ = term.Restore(stdin, saved)
		}
	}
}

func drawLive(out io.Writer, before, now control.Reply) {
	columns, rows := terminalSize(out)
	lines := frame(*before.Stats, *now.Stats, now.Busiest, columns-1, rows)
	fmt.Fprint(out, cursorHome, strings.Join(lines, eraseRest+"\r\n"), eraseBelow)
}

// frame lays out what happened between two snapshots.
func frame(before, now stats.Mount, busiest []stats.Busy, columns, rows int) []string {
	seconds := max(now.UptimeSeconds-before.UptimeSeconds, 1e-3)
	rate := func(bytes uint64) string { return size(float64(bytes)/seconds) + "/s" }
	hits, misses := now.ReadHits-before.ReadHits, now.ReadMisses-before.ReadMisses
	barriers := now.BarrierLatency.Since(before.BarrierLatency)

	var text strings.Builder
	t := table{&text}
	t.row("Directory", "%s", keepEnd(now.Backing, columns-12))
	t.row("Policy", "%s, health %s", policies(now), now.Health)
	if now.BackingState.Missing() {
		t.row("", "%s", describeMissing(now.BackingState))
	}
	t.row("Cached", "[%s] %s of %s", gauge(float64(now.CachedBytes)/float64(max(now.CapacityBytes, 1)), 20), size(now.CachedBytes), size(now.CapacityBytes))
	t.row("Tree", "%s", treeSize(now))
	t.row("Hit ratio", "%s now, %s since the mount", percent(hits, hits+misses), percent(now.ReadHits, now.ReadHits+now.ReadMisses))
	t.row("Dirty", "%s%s", size(now.DirtyBytes), drainTime(now.DirtyBytes, float64(now.BackingWriteBytes-before.BackingWriteBytes)/seconds))
	t.row("Barriers", "%.0f/s%s", float64(barriers.Count())/seconds, latency(barriers))
	t.row("Channels", "%s", channelLoad(before.Channels, now.Channels, seconds))
	t.row("Wear", "%s", wear(now))
	t.row("Backing", "%.0f calls/s, %s and %s since the mount", float64(now.BackingCalls-before.BackingCalls)/seconds,
		plural(now.BackingCalls, "call", "calls"), plural(now.BackingWakeupCount, "wake-up", "wake-ups"))
	var wakeups []string
	for _, w := range now.BackingWakeups[max(len(now.BackingWakeups)-shownWakeups, 0):] {
		wakeups = append(wakeups, wakeup(w)+keepEnd(w.Path, columns-12-cells(wakeup(w))))
	}
	t.list("Woken", wakeups)
	say(&text, "")
	line := func(read, write, what string) { say(&text, "%11s %11s  %s", read, write, what) }
	line("READ", "WRITE", "TIER")
	line(rate(now.ReadBytes-before.ReadBytes), rate(now.WriteBytes-before.WriteBytes), "mount (what the page cache did not absorb)")
	if now.RAMCachedBytes > 0 {
		line(rate((now.RAMHits-before.RAMHits)*flashdev.PageSize), "", "RAM tier")
	}
	line(rate(now.FlashReadBytes-before.FlashReadBytes), rate(now.FlashWriteBytes-before.FlashWriteBytes), "SSD")
	line(rate(now.BackingReadBytes-before.BackingReadBytes), rate(now.BackingWriteBytes-before.BackingWriteBytes), "backing")
	say(&text, "")
	line("READ", "WRITE", "FILE")
	for _, f := range busiest {
		line(rate(f.ReadBytes), rate(f.WriteBytes), keepEnd(f.Path, columns-25))
	}
	lines := strings.Split(strings.TrimSuffix(text.String(), "\n"), "\n")
	for i := range lines {
		lines[i] = keepStart(lines[i], columns)
	}
	return lines[:min(len(lines), rows)]
}

func drainTime(dirty uint64, bytesPerSecond float64) string {
	switch {
	case dirty == 0:
		return ""
	case bytesPerSecond == 0:
		return ", not being written back now"
	}
	return ", " + brief(time.Duration(float64(dirty)/bytesPerSecond*float64(time.Second))) + " to drain at this rate"
}

func channelLoad(before, now []stats.Channel, seconds float64) string {
	var loads []string
	for i := range min(len(before), len(now)) {
		loads = append(loads, fmt.Sprintf("%.0f%%", 100*(now[i].BusySeconds-before[i].BusySeconds)/seconds))
	}
	return strings.Join(loads, " ") + " busy, as modelled"
}
