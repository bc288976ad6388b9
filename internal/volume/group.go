package volume

import (
	"sync"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
)

const (
	// maxGroupFiles keeps a group below the size at which the whole file system is synced.
	maxGroupFiles = 24
	// groupPatience is how long a group waits for the one before it, which may hold a huge or a stalled file.
	groupPatience = 250 * time.Millisecond
)

// syncGroups lets barriers that arrive during a sync of backing share the next.
// Their blocks then reach the disk in one sweep, and its journal commits once.
type syncGroups struct {
	mu sync.Mutex
	// forming takes members until running, the group before it, is done.
	forming, running *syncGroup
}

type syncGroup struct {
	files   []blockcache.Backing
	handles []hdd.Handle
	errs    []error
	done    chan struct{}
}

// join returns the file's result of a call of run that began after join did.
func (s *syncGroups) join(file blockcache.Backing, h hdd.Handle, run func([]blockcache.Backing, []hdd.Handle) []error) error {
	s.mu.Lock()
	if s.forming == nil || len(s.forming.files) == maxGroupFiles {
		s.forming = &syncGroup{done: make(chan struct{})}
	}
	g, before := s.forming, s.running
	i := len(g.files)
	g.files, g.handles = append(g.files, file), append(g.handles, h)
	s.mu.Unlock()
	if i > 0 {
		<-g.done
		return g.errs[i]
	}
	if before != nil {
		select {
		case <-before.done:
		case <-time.After(groupPatience):
		}
	}
	s.mu.Lock()
	if s.forming == g {
		s.forming = nil
	}
	s.running = g
	s.mu.Unlock()
	for i := 0; i < len(g.handles) && len(g.handles) > 1; i++ {
		g.handles[i].StartWriting()
	}
	g.errs = run(g.files, g.handles)
	close(g.done)
	return g.errs[0]
}
