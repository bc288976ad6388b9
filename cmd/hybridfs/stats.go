package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/internal/control"
	"github.com/hybridfs/hybridfs/internal/control/stats"
	"github.com/hybridfs/hybridfs/internal/kernel/mounttab"
)

func newStatsCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "stats [--json] PATH",
		Short: "Show a mount's totals, or a file's or a tree's",
		Long: `Show the mount's totals if PATH is the mount point, and otherwise the figures
of a file, or their sum over a tree. Counters start at 0 with each mount.

Reads that the kernel answers from its page cache never reach the daemon, and
count neither as hits nor as misses.

The totals list the latest wake-ups: the calls on backing that followed a minute
of silence, each with its path and process. Asking for the totals makes no call
on backing.`,
		DisableFlagsInUseLine: true,
		Args:                  operands("PATH"),
		RunE: func(cmd *cobra.Command, args []string) error {
			t, err := openTarget(args[0])
			if err != nil {
				return err
			}
			defer t.close()
			object, err := t.stats()
			if err != nil {
				return fmt.Errorf("%s: %w", t.path, err)
			}
			out := cmd.OutOrStdout()
			switch {
			case asJSON:
				_, err = fmt.Fprintf(out, "%s\n", object)
			case t.node == rootNode:
				err = decodeAndPrint(out, object, printMount)
			default:
				err = decodeAndPrint(out, object, printTree)
			}
			return err
		},
	}
	cmd.Flags().SortFlags = false
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object, the same as the attribute user.hybridfs.stats")
	return cmd
}

func (t *target) stats() ([]byte, error) {
	defer mounttab.StayInterruptible()()
	// Before it reads the attribute the kernel checks permissions, which can
	// wake backing, wait for it or fail. So whoever may ask the daemon does that.
	if t.node == rootNode {
		if m, err := askTotals(t.address); err == nil && m != nil {
			return json.Marshal(m)
		}
	}
	object, err := t.attribute(stats.Prefix + stats.All)
	switch {
	case t.node == rootNode:
	case errors.Is(err, unix.ENODATA):
		err = errors.New("only regular files and directories have statistics")
	case errors.Is(err, unix.EACCES):
		err = fmt.Errorf("%w; a file's figures need read access, and a tree's the mount's owner or root", err)
	}
	return object, err
}

func askTotals(address control.Address) (*stats.Mount, error) {
	call, err := control.Start(address, control.Request{Op: control.Watch, Duration: control.MaxDuration})
	if err != nil {
		return nil, err
	}
	defer call.Close()
	reply, err := call.Next()
	return reply.Stats, err
}

func decodeAndPrint[T any](out io.Writer, object []byte, show func(table, T)) error {
	var figures T
	if err := json.Unmarshal(object, &figures); err != nil {
		return fmt.Errorf("bad statistics from the daemon: %w", err)
	}
	show(table{out}, figures)
	return nil
}

func hitRatio(f stats.File) string {
	if f.ReadHits+f.ReadMisses == 0 {
		return "none"
	}
	return fmt.Sprintf("%s hits (%s, %s)", percent(f.ReadHits, f.ReadHits+f.ReadMisses),
		plural(f.ReadHits, "block hit", "blocks hit"), count(f.ReadMisses)+" missed")
}

func latency(h stats.Histogram) string {
	if h.Count() == 0 {
		return ""
	}
	return fmt.Sprintf(", mean %s, 99%% within %s", brief(h.Mean()), brief(h.Quantile(0.99)))
}

func wear(m stats.Mount) string {
	return fmt.Sprintf("%s, amplification %.2f, %.2f drive writes a day",
		plural(m.Erasures, "erasure", "erasures"), m.WriteAmplification, m.DriveWritesPerDay)
}

func describeMissing(state stats.BackingState) string {
	if state == stats.BackingHung {
		return "backing is hung: calls on it get no answer"
	}
	return "backing is away: calls on it fail"
}

func policies(m stats.Mount) string {
	text := m.Policy + ", write policy " + m.WritePolicy
	if m.Exclusive {
		text += ", exclusive"
	}
	return text
}

func treeSize(m stats.Mount) string {
	return plural(m.TreeEntries, "entry", "entries") + " in " + size(m.TreeBytes)
}

// wakeup says when, by whom and with what call, and leaves the path to follow.
func wakeup(w stats.Wakeup) string {
	return fmt.Sprintf("%s %s (%d): %s ", w.Time.Local().Format(time.Stamp), cmp.Or(w.Command, "process"), w.PID, w.Operation)
}

func printTree(t table, s stats.Tree) {
	t.row("Size", "%s in %s", size(s.SizeBytes), plural(s.Files, "file", "files"))
	t.row("Cached", "%s (%s), %s dirty", size(s.CachedBytes), percent(s.CachedBytes, s.SizeBytes), size(s.DirtyBytes))
	t.row("Reads", "%s", hitRatio(s.File))
	t.row("SSD", "%s written", size(s.FlashWriteBytes))
	t.row("Backing", "%s read, %s written", size(s.BackingReadBytes), size(s.BackingWriteBytes))
	t.row("Barriers", "%s", count(s.Barriers))
}

func printMount(t table, m stats.Mount) {
	t.row("Directory", "%s", m.Backing)
	t.row("Cache", "%s", m.CacheDir)
	t.row("Policy", "%s", policies(m))
	t.row("Cached", "%s of %s (%s), %s dirty, %s pinned",
		size(m.CachedBytes), size(m.CapacityBytes), percent(m.CachedBytes, m.CapacityBytes), size(m.DirtyBytes), size(m.PinnedBytes))
	t.row("Tree", "%s", treeSize(m))
	t.row("Reads", "%s", hitRatio(m.File))
	if m.RAMCachedBytes > 0 {
		t.row("RAM tier", "%s cached, %s hits", size(m.RAMCachedBytes), percent(m.RAMHits, m.RAMHits+m.RAMMisses))
	}
	t.row("SSD", "%s read, %s written", size(m.FlashReadBytes), size(m.FlashWriteBytes))
	t.row("Backing", "%s read, %s written, %s, %s", size(m.BackingReadBytes), size(m.BackingWriteBytes),
		plural(m.BackingCalls, "call", "calls"), plural(m.BackingWakeupCount, "wake-up", "wake-ups"))
	var wakeups []string
	for _, w := range m.BackingWakeups {
		wakeups = append(wakeups, wakeup(w)+w.Path)
	}
	t.list("Woken", wakeups)
	t.row("Barriers", "%s%s", count(m.Barriers), latency(m.BarrierLatency))
	for _, reason := range slices.Sorted(maps.Keys(m.SlowBarriers)) {
		if n := m.SlowBarriers[reason]; n > 0 {
			t.row("", "%s waited for backing: %s", count(n), strings.ReplaceAll(reason, "_", " "))
		}
	}
	t.row("Wear", "%s", wear(m))
	t.row("Daemon", "process %d, up %s, %s of heap", m.PID, time.Duration(m.UptimeSeconds)*time.Second, size(m.HeapBytes))
	t.row("Health", "%s, %s", m.Health, plural(m.ChecksumErrors, "checksum error", "checksum errors"))
	if m.BackingState.Missing() {
		t.row("", "%s", describeMissing(m.BackingState))
	}
	if m.Loading {
		t.row("", "the cache is still loading; backing serves everything")
	}
	t.list("At risk", m.FilesAtRisk)
	t.list("Set aside", m.SetAside)
	if m.SafeToRemove {
		say(t.out, "The SSD is safe to remove: backing has everything that it holds.")
	} else {
		say(t.out, "The SSD is not safe to remove: run 'hybridfs flush' or 'hybridfs umount' first.")
	}
}
