package scout

import (
	"cmp"
	"slices"
	"syscall"
	"time"

	"github.com/hybridfs/hybridfs/hdd"
)

// This file reads directories ahead of a program that walks a tree, as find, du
// and rm -r do. The disk then seeks while the walker's requests make their round
// trips, and not after them.

const (
	// A walk is this many listings in depth-first order. Each further one lets the scout lead by one more.
	minWalk = 4
	maxLead = 64
	// maxDepth bounds the open handles.
	maxDepth = 24
	// patience ends a scout whose walker has stopped.
	patience = time.Second
)

// Order ranks the names of a directory as its readers get them.
type Order func(name string) uint64

// place is the rank of each name on a path. Depth-first order is the order of places.
type place []uint64

func (p place) leadsTo(other place) bool {
	return len(p) <= len(other) && slices.Equal(p, other[:len(p)])
}

// Listed tells of a directory that is being listed. The root's path is empty.
func (s *Scout) Listed(path string) {
	var at place
	for _, name := range elements(path) {
		at = append(at, s.order(name))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	switch slices.Compare(at, s.walker) {
	case 1:
		s.steps++
	case -1:
		s.steps, s.ahead, s.spent = 0, nil, false
	}
	s.walker = at
	for len(s.ahead) > 0 && slices.Compare(s.ahead[0], at) <= 0 {
		s.ahead = s.ahead[1:]
	}
	if s.steps > minWalk && !s.out && !s.spent && !s.closed {
		s.out = true
		s.running.Go(s.run)
	}
	s.nudge()
}

func (s *Scout) nudge() {
	select {
	case s.moved <- struct{}{}:
	default:
	}
}

func (s *Scout) run() {
	finished := s.explore(s.root, nil)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.out, s.spent, s.ahead = false, finished, nil
	if !finished {
		s.steps = 0
	}
}

// explore reads what is still to come below a directory, and reports false if the walk has ended.
func (s *Scout) explore(dir hdd.Handle, at place) bool {
	entries, _ := dir.List() // the walker meets any failure itself
	entries = slices.DeleteFunc(entries, func(e hdd.Entry) bool { return e.Type != syscall.S_IFDIR || len(at) == maxDepth })
	slices.SortFunc(entries, func(a, b hdd.Entry) int { return cmp.Compare(s.order(a.Name), s.order(b.Name)) })
	for _, e := range entries {
		next := append(slices.Clip(at), s.order(e.Name))
		wanted, walking := s.await(next)
		if wanted {
			within(dir, e.Name, func(child hdd.Handle) { walking = s.explore(child, next) })
		}
		if !walking {
			return false
		}
	}
	return true
}

// await waits until the walker is near a place. One that it has left behind is not wanted.
func (s *Scout) await(at place) (wanted, walking bool) {
	for {
		s.mu.Lock()
		walking = s.steps > minWalk && !s.closed
		reached := slices.Compare(at, s.walker) <= 0
		near := len(s.ahead) < min(s.steps-minWalk, maxLead)
		wanted = walking && (at.leadsTo(s.walker) || !reached && near)
		if wanted && !reached {
			s.ahead = append(s.ahead, at)
		}
		s.mu.Unlock()
		if wanted || reached || !walking {
			return wanted, walking
		}
		select {
		case <-s.moved:
		case <-time.After(patience):
			return false, false
		}
	}
}
