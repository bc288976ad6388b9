package scout

import (
	"cmp"
	"maps"
	"path"
	"slices"
	"syscall"
	"time"

	"github.com/hybridfs/hybridfs/hdd"
)

// This file serves programs that open files all over a set of sibling
// directories, as a server does after a boot. Each first lookup in one costs a
// seek, though they tend to lie side by side. So when several wait at once, the
// siblings are read in the disk's order. Further lookups stand back meanwhile,
// since each would pull the head away.

const (
	// A sweep starts when first lookups are under way in minCrowd siblings, and none ends within hesitation.
	minCrowd   = 3
	hesitation = time.Millisecond
	// A sweep lasts up to sweepLimit, and the next one starts no sooner than
	// restFactor times as long after. Together these bound what a wrong guess wastes.
	sweepLimit = 100 * time.Millisecond
	restFactor = 10
	// maxSweptBytes keeps out a directory whose listing alone could outlast the limit.
	maxSweptBytes = 64 << 10
	// inodesPerBlock is ext4's usual number. One stat reads them all.
	inodesPerBlock = 16
)

// family is the subdirectories of one directory, while lookups are under way in them. Scout.mu guards it.
type family struct {
	parent   string
	searches map[string]int // by directory
	// answered is closed, and replaced, when a lookup ends.
	answered chan struct{}
}

// sweep ends when over is closed. Nobody waits for it past the deadline.
type sweep struct {
	parent   string
	deadline time.Time
	over     chan struct{}
}

func (w *sweep) late() bool { return !time.Now().Before(w.deadline) }

// Searching tells of a lookup in a directory that nobody has used yet, and may
// hold it back for a sweep. The caller calls done once backing has answered.
func (s *Scout) Searching(dir string) (done func()) {
	if dir == "" {
		return func() {}
	}
	parent, _ := path.Split(dir)
	s.mu.Lock()
	f := s.families[parent]
	if f == nil {
		f = &family{parent: parent, searches: map[string]int{}, answered: make(chan struct{})}
		s.families[parent] = f
	}
	f.searches[dir]++
	crowded, answered := len(f.searches) >= minCrowd && s.maySweep(), f.answered
	s.mu.Unlock()

	if crowded {
		select {
		case <-answered:
		case <-time.After(hesitation):
			s.startSweep(parent)
		}
	}
	s.standBack(parent)
	return func() { s.searched(f, dir) }
}

func (s *Scout) searched(f *family, dir string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	close(f.answered)
	f.answered = make(chan struct{})
	if f.searches[dir]--; f.searches[dir] == 0 {
		delete(f.searches, dir)
	}
	if len(f.searches) == 0 {
		delete(s.families, f.parent)
	}
}

// maySweep needs Scout.mu.
func (s *Scout) maySweep() bool { return s.sweep == nil && !s.closed && !time.Now().Before(s.rested) }

func (s *Scout) startSweep(parent string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.maySweep() {
		return
	}
	start := time.Now()
	w := &sweep{parent: parent, deadline: start.Add(sweepLimit), over: make(chan struct{})}
	s.sweep = w
	s.running.Go(func() {
		w.descend(s.root, elements(parent))
		s.mu.Lock()
		defer s.mu.Unlock()
		s.sweep, s.rested = nil, time.Now().Add(restFactor*time.Since(start))
		close(w.over)
	})
}

func (s *Scout) standBack(parent string) {
	s.mu.Lock()
	w := s.sweep
	s.mu.Unlock()
	if w != nil && w.parent == parent {
		select {
		case <-w.over:
		case <-time.After(time.Until(w.deadline)):
		}
	}
}

// descend follows names to the parent, and sweeps it.
func (w *sweep) descend(dir hdd.Handle, names []string) {
	if len(names) > 0 {
		within(dir, names[0], func(child hdd.Handle) { w.descend(child, names[1:]) })
		return
	}
	files := w.readDirectories(dir)
	for _, block := range slices.Sorted(maps.Keys(files)) {
		if w.late() {
			return
		}
		file := files[block]
		within(dir, file.dir, func(child hdd.Handle) { _, _ = child.StatAt(file.name) })
	}
}

type (
	inodeBlock uint64
	grandchild struct{ dir, name string }
)

// readDirectories lists the subdirectories in inode order, and returns a file of each block of inodes that they name.
func (w *sweep) readDirectories(parent hdd.Handle) map[inodeBlock]grandchild {
	files := map[inodeBlock]grandchild{}
	dirs := listSmall(parent, syscall.S_IFDIR)
	slices.SortFunc(dirs, func(a, b hdd.Entry) int { return cmp.Compare(a.Inode, b.Inode) })
	for _, dir := range dirs {
		if w.late() {
			break
		}
		within(parent, dir.Name, func(child hdd.Handle) {
			for _, file := range listSmall(child, syscall.S_IFREG) {
				files[inodeBlock(file.Inode/inodesPerBlock)] = grandchild{dir.Name, file.Name}
			}
		})
	}
	return files
}

// listSmall returns the entries of one type, or none of a large directory. The lookups meet any failure themselves.
func listSmall(dir hdd.Handle, kind uint32) []hdd.Entry {
	if attr, err := dir.Stat(); err != nil || attr.Size > maxSweptBytes {
		return nil
	}
	entries, _ := dir.List()
	return slices.DeleteFunc(entries, func(e hdd.Entry) bool { return e.Type != kind })
}
