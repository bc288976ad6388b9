// Package lifecycle is the life of a cache in one mount:
//
//	Loading -> Recovering -> Serving -> Degraded
//	   |           |            |          |
//	   |           +------------+----------+--> Draining -> Closed
//	   +------------------------------------------------------^
//
// A State takes no lock, and is safe for concurrent use.
package lifecycle

import (
	"slices"
	"sync/atomic"
)

// Phase is a stage of that life.
type Phase uint32

const (
	// Loading reads the log, and writes nothing.
	Loading Phase = iota
	// Recovering can commit, while the caller settles what the last mount left.
	// A failure of the SSD is an error here, since only the log knows what backing is owed.
	Recovering
	// Serving takes requests, and does its background work.
	Serving
	// Degraded is Serving after the SSD has failed. All changes go straight to backing.
	Degraded
	// Draining takes the last changes to flash. No request is under way.
	Draining
	// Closed does nothing.
	Closed
)

var phases = [...]struct {
	name string
	next []Phase
}{
	Loading:    {"loading", []Phase{Recovering, Closed}},
	Recovering: {"recovering", []Phase{Serving, Draining}},
	Serving:    {"serving", []Phase{Degraded, Draining}},
	Degraded:   {"degraded", []Phase{Draining}},
	Draining:   {"draining", []Phase{Closed}},
	Closed:     {"closed", nil},
}

func (p Phase) String() string { return phases[p].name }

// State is the present phase. The zero value is Loading.
type State struct{ phase atomic.Uint32 }

// Phase returns the present phase.
func (s *State) Phase() Phase { return Phase(s.phase.Load()) }

// Enter moves on to next, and reports false if that cannot follow the present phase.
func (s *State) Enter(next Phase) bool {
	for {
		now := s.Phase()
		if !slices.Contains(phases[now].next, next) {
			return false
		}
		if s.phase.CompareAndSwap(uint32(now), uint32(next)) {
			return true
		}
	}
}
