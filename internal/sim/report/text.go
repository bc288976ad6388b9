// Package report presents a simulation: as a table, JSON, CSV, or one HTML page
// with advice and charts. Its functions keep no state and are safe for concurrent use.
package report

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/hybridfs/hybridfs/internal/base/escape"
	"github.com/hybridfs/hybridfs/internal/sim"
	"github.com/hybridfs/hybridfs/internal/sim/trace"
)

const undefined = "-"

// column is a figure as people read it, in the terminal and on the page.
type column struct {
	title string
	value func(*sim.Result) string
}

var wearColumns = []column{
	{"hits", func(r *sim.Result) string { return percent(r.HitRatio) }},
	{"read hits", func(r *sim.Result) string { return percent(r.ReadHitRatio) }},
	{"flash writes", func(r *sim.Result) string { return count(r.FlashWrites) }},
	{"copied", func(r *sim.Result) string { return count(r.CopyForwards) }},
	{"WA", func(r *sim.Result) string { return decimal(r.WriteAmplification) }},
	{"erasures", func(r *sim.Result) string { return count(r.Erasures) }},
	{"EPBPD", func(r *sim.Result) string { return decimal(r.ErasuresPerBlockPerDay) }},
	{"FUE", func(r *sim.Result) string { return decimal(r.FUE) }},
	{"WFUE", func(r *sim.Result) string { return decimal(r.WFUE) }},
}

var loadColumns = []column{
	{"operations per channel", channelRange},
	{"backing read", func(r *sim.Result) string { return humanize.IBytes(r.BackingReadBytes) }},
	{"written", func(r *sim.Result) string { return humanize.IBytes(r.BackingWriteBytes) }},
	{"I/Os", func(r *sim.Result) string { return count(r.BackingReads + r.BackingWrites) }},
	{"mean ms", func(r *sim.Result) string { return decimal(new(r.MeanLatencyMicros / 1000)) }},
	{"p99 ms", func(r *sim.Result) string { return decimal(new(r.P99LatencyMicros / 1000)) }},
}

func count(n uint64) string { return humanize.Comma(int64(n)) }

func percent(x *float64) string {
	if x == nil {
		return undefined
	}
	return fmt.Sprintf("%.2f%%", 100**x)
}

func decimal(x *float64) string {
	if x == nil {
		return undefined
	}
	return fmt.Sprintf("%.2f", *x)
}

func blockBytes[N int | uint64](blocks N) string {
	return humanize.IBytes(uint64(blocks) * trace.BlockSize)
}

func channelRange(r *sim.Result) string {
	least, most := r.Channels[0].Operations, uint64(0)
	for _, ch := range r.Channels {
		least, most = min(least, ch.Operations), max(most, ch.Operations)
	}
	return count(least) + " to " + count(most)
}

func describeTrace(t sim.TraceInfo) string {
	text := fmt.Sprintf("%s format, %s requests, %s block accesses (%.0f%% reads), %s distinct blocks (%s)",
		t.Format, count(t.Requests), count(t.Accesses), 100*float64(t.ReadAccesses)/float64(t.Accesses),
		count(t.UniqueBlocks), blockBytes(t.UniqueBlocks))
	if t.Seconds == nil {
		return text + ", no clock"
	}
	return text + ", over " + span(*t.Seconds)
}

func span(seconds float64) string {
	d := time.Duration(seconds * float64(time.Second))
	switch {
	case d >= 48*time.Hour:
		return fmt.Sprintf("%.1f days", d.Hours()/24)
	case d >= 2*time.Hour:
		return fmt.Sprintf("%.1f hours", d.Hours())
	case d >= 2*time.Minute:
		return fmt.Sprintf("%.0f minutes", d.Minutes())
	}
	return fmt.Sprintf("%.3g seconds", seconds)
}

// describeRuns says which geometries and erase budgets were used, and what a RAM tier served.
func describeRuns(results []sim.Result) []string {
	var geometries, remarks []string
	users := map[string][]string{}
	for _, r := range results {
		g := fmt.Sprintf("%s (%s blocks) on %s containers of %s, %.1f%% spare", blockBytes(r.CacheBlocks),
			count(uint64(r.CacheBlocks)), count(uint64(r.Containers)), blockBytes(r.ContainerBlocks), 100*r.Spare)
		if !slices.Contains(geometries, g) {
			geometries = append(geometries, g)
		}
		users[g] = append(users[g], r.Policy)
		if r.RAMHitRatio != nil {
			remarks = append(remarks, fmt.Sprintf("Under %s at %s, RAM spares the SSD %s of its reads.", r.Policy, blockBytes(r.CacheBlocks), percent(r.RAMHitRatio)))
		}
		if r.EraseBudget != nil {
			remarks = append(remarks, fmt.Sprintf("%s at %s may erase %s times.", r.Policy, blockBytes(r.CacheBlocks), count(*r.EraseBudget)))
		}
	}
	for i, g := range geometries {
		geometries[i] = g + ": " + strings.Join(users[g], ", ") + "."
	}
	return append(geometries, remarks...)
}

// Table writes the results for a terminal.
func Table(w io.Writer, o sim.Outcome) error {
	var text strings.Builder
	fmt.Fprintf(&text, "%s: %s\n", escape.Line(o.Trace.Name), describeTrace(o.Trace))
	width := len("policy")
	for _, r := range o.Results {
		width = max(width, len(r.Policy))
	}
	// Five columns to a table fit a terminal of 80.
	for columns := range slices.Chunk(slices.Concat(wearColumns, loadColumns), 5) {
		table := tabwriter.NewWriter(&text, 0, 0, 0, ' ', tabwriter.AlignRight)
		fmt.Fprintf(table, "\n%-*s\t  cache\t", width, "policy")
		for _, c := range columns {
			fmt.Fprintf(table, "  %s\t", c.title)
		}
		for i := range o.Results {
			r := &o.Results[i]
			fmt.Fprintf(table, "\n%-*s\t  %s\t", width, r.Policy, blockBytes(r.CacheBlocks))
			for _, c := range columns {
				fmt.Fprintf(table, "  %s\t", c.value(r))
			}
		}
		fmt.Fprintln(table)
		if err := table.Flush(); err != nil {
			return err
		}
	}
	fmt.Fprintf(&text, "\n%s\n", strings.Join(slices.Concat(describeRuns(o.Results), o.Notes), "\n"))
	_, err := io.WriteString(w, text.String())
	return err
}
