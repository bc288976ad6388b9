package sim

import (
	"slices"

	"github.com/hybridfs/hybridfs/internal/sim/trace"
)

// Outcome is everything that a simulation found.
type Outcome struct {
	Trace   TraceInfo `json:"trace"`
	Results []Result  `json:"results"`
	// Notes are sentences on how to read the results.
	Notes []string `json:"notes"`
}

// TraceInfo describes the trace.
type TraceInfo struct {
	Name         string       `json:"name"`
	Format       trace.Format `json:"format"`
	Requests     uint64       `json:"requests"`
	Accesses     uint64       `json:"accesses"`
	ReadAccesses uint64       `json:"read_accesses"`
	UniqueBlocks uint64       `json:"unique_blocks"`
	// Seconds is nil if the trace has no clock.
	Seconds *float64 `json:"seconds"`
}

// Outcome puts results together with the trace's description and the notes that they call for.
func (s *Simulator) Outcome(name string, results []Result) Outcome {
	t := s.spool.Summary
	o := Outcome{
		Trace: TraceInfo{
			Name: name, Format: t.Format, Requests: t.Requests,
			Accesses: t.Accesses, ReadAccesses: t.ReadAccesses, UniqueBlocks: t.UniqueBlocks,
		},
		Results: results,
		Notes:   append([]string{}, t.Notes...),
	}
	if t.Duration > 0 {
		o.Trace.Seconds = new(t.Duration.Seconds())
	} else {
		o.Notes = append(o.Notes, "The trace has no clock, so there are no rates per day.")
	}
	if s.future == nil {
		o.Notes = append(o.Notes, "WFUE is relative to the offline policy min+; add it to --policy to get the figure.")
	}
	if slices.ContainsFunc(results, func(r Result) bool { return r.Offline && r.WritePolicy != s.opts.Engine.WritePolicy.String() }) {
		o.Notes = append(o.Notes, "The offline policies always write through.")
	}
	return o
}
