// Package scout reads directories of backing before they are asked for. All it
// leaves is warmth in the kernel's cache of backing, so no answer depends on it.
//
// A Scout is safe for concurrent use. It runs at most one goroutine that leads a
// walk, and one that sweeps.
package scout

import (
	"strings"
	"sync"
	"time"

	"github.com/hybridfs/hybridfs/hdd"
)

// Scout follows the listings and lookups of one tree.
type Scout struct {
	root    hdd.Handle
	order   Order
	moved   chan struct{}
	running sync.WaitGroup

	mu     sync.Mutex
	closed bool

	walker place
	steps  int
	ahead  []place // read, and not yet reached
	out    bool
	// spent keeps a walk whose scout has seen the whole tree from starting another.
	spent bool

	families map[string]*family // by parent
	sweep    *sweep
	rested   time.Time
}

// New returns a scout of the tree at root, which the caller keeps.
func New(root hdd.Handle, order Order) *Scout {
	return &Scout{root: root, order: order, moved: make(chan struct{}, 1), families: map[string]*family{}}
}

// Close returns when the scout has closed its handles.
func (s *Scout) Close() {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.nudge()
	s.running.Wait()
}

func elements(path string) []string {
	return strings.FieldsFunc(path, func(r rune) bool { return r == '/' })
}

// within calls visit with a subdirectory, open for listing. It stays on one file
// system, and out of directories whose mode would have to be lent.
func within(dir hdd.Handle, name string, visit func(child hdd.Handle)) {
	const ownerMayList = 0o500
	attr, err := dir.StatAt(name)
	if err != nil || !attr.IsDir() || attr.ID.Volume != 0 || attr.Mode&ownerMayList != ownerMayList {
		return
	}
	child, err := dir.Open(name, hdd.ForRead)
	if err != nil {
		return
	}
	defer func() { _ = child.Close() }() // nothing was written
	visit(child)
}
