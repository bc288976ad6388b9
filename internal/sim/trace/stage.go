package trace

import (
	"fmt"
	"strings"
)

// stages are blkparse's actions that can stand for a request, in the order in which it passes them.
var stages = [...]struct{ action, name string }{{"q", "queued"}, {"d", "issued"}, {"c", "completed"}}

// stageFilter counts each request once, at the earliest stage that the capture
// has shown so far. A request that was counted at a later stage had passed the
// earlier ones before the capture began.
type stageFilter struct {
	counted  int // an index into stages
	requests [len(stages)]uint64
}

func newStageFilter() stageFilter { return stageFilter{counted: len(stages) - 1} }

// admits returns the stage that value i names, and whether it may be counted.
func (s *stageFilter) admits(f *fields, i int) (stage int, ok bool) {
	if action := f.values[i]; len(action) > 2 || !consistsOf(action, blkActions) {
		f.reject(i, "the action", "one of blkparse's")
	}
	for stage := range s.counted + 1 {
		if f.is(i, stages[stage].action) {
			return stage, true
		}
	}
	return 0, false
}

func (s *stageFilter) count(stage int) {
	s.counted = stage
	s.requests[stage]++
}

// lookAhead lets the sample choose the stage, so that a capture does not start with the requests that were under way.
func (s *stageFilter) lookAhead(p parser, f fields, sample []line) {
	for _, l := range sample {
		f.split(l.text)
		p.parse(&f)
	}
	clear(s.requests[:])
}

func (s *stageFilter) notes() (notes []string) {
	for stage := 1; stage < len(stages); stage++ {
		if n := s.requests[stage]; n > 0 {
			notes = append(notes, fmt.Sprintf("%d requests were counted when they were %s (%s), as no Q line came before them.",
				n, stages[stage].name, strings.ToUpper(stages[stage].action)))
		}
	}
	return notes
}
