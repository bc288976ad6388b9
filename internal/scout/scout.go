// Package scout reads directories ahead of a program that walks a tree, as find,
// du and rm -r do. The disk then seeks while the walker's requests make their
// round trips, and not after them. All it leaves is warmth in the kernel's cache
// of backing, so no answer depends on it.
//
// A Scout is safe for concurrent use, and runs one goroutine at most.
package scout

import (
	"cmp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/hybridfs/hybridfs/hdd"
)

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

// Scout follows the listings of one tree.
type Scout struct {
	root    hdd.Handle
	order   Order
	moved   chan struct{}
	running sync.WaitGroup

	mu     sync.Mutex
	walker place
	steps  int
	ahead  []place // read, and not yet reached
	out    bool
	// spent keeps a walk whose scout has seen the whole tree from starting another.
	spent, closed bool
}

// New returns a scout of the tree at root, which the caller keeps.
func New(root hdd.Handle, order Order) *Scout {
	return &Scout{root: root, order: order, moved: make(chan struct{}, 1)}
}

// Listed tells of a directory that is being listed. The root's path is empty.
func (s *Scout) Listed(path string) {
	var at place
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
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

// Close returns when the scout has closed its handles.
func (s *Scout) Close() {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.nudge()
	s.running.Wait()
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
			walking = s.enter(dir, e.Name, next)
		}
		if !walking {
			return false
		}
	}
	return true
}

func (s *Scout) enter(dir hdd.Handle, name string, at place) bool {
	// It stays on one file system, and out of directories whose mode would have to be lent.
	const ownerMayList = 0o500
	attr, err := dir.StatAt(name)
	if err != nil || !attr.IsDir() || attr.ID.Volume != 0 || attr.Mode&ownerMayList != ownerMayList {
		return true
	}
	child, err := dir.Open(name, hdd.ForRead)
	if err != nil {
		return true
	}
	defer func() { _ = child.Close() }() // nothing was written
	return s.explore(child, at)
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
