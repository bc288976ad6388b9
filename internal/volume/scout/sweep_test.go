package scout

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/hdd"
)

// spool is top/0 to top/19, with as many files in each. Lower names have higher inode numbers.
type spool struct {
	// delay is how long a subdirectory takes to list.
	delay time.Duration
	odd   map[string]hdd.Attr

	mu      sync.Mutex
	listed  []string
	statted []inodeBlock
	open    int
}

type spoolDir struct {
	hdd.Handle
	spool *spool
	path  string
}

func inodeOfFile(dir, file int) uint64 { return uint64(1600 - 1 - dir - width*file) }

func (d spoolDir) attrOf(path string) hdd.Attr {
	if attr, ok := d.spool.odd[path]; ok {
		return attr
	}
	return hdd.Attr{Mode: syscall.S_IFDIR | 0o755}
}

func (d spoolDir) Stat() (hdd.Attr, error) { return d.attrOf(d.path), nil }

func (d spoolDir) StatAt(name string) (hdd.Attr, error) {
	var dir, file int
	if _, err := fmt.Sscanf(d.path+"/"+name, "/top/%d/f%d", &dir, &file); err == nil {
		d.spool.change(func() { d.spool.statted = append(d.spool.statted, inodeBlock(inodeOfFile(dir, file)/inodesPerBlock)) })
	}
	return d.attrOf(d.path + "/" + name), nil
}

func (d spoolDir) List() (entries []hdd.Entry, _ error) {
	var dir int
	if _, err := fmt.Sscanf(d.path, "/top/%d", &dir); err != nil {
		for i := range width {
			entries = append(entries, hdd.Entry{Name: fmt.Sprint(i), Inode: uint64(100 - i), Type: syscall.S_IFDIR})
		}
		return entries, nil
	}
	time.Sleep(d.spool.delay)
	d.spool.change(func() { d.spool.listed = append(d.spool.listed, strings.TrimPrefix(d.path, "/top/")) })
	for i := range width {
		entries = append(entries, hdd.Entry{Name: fmt.Sprint("f", i), Inode: inodeOfFile(dir, i), Type: syscall.S_IFREG})
	}
	return entries, nil
}

func (d spoolDir) Open(name string, _ hdd.Access) (hdd.Handle, error) {
	d.spool.change(func() { d.spool.open++ })
	return spoolDir{spool: d.spool, path: d.path + "/" + name}, nil
}

func (d spoolDir) Close() error {
	d.spool.change(func() { d.spool.open-- })
	return nil
}

func (s *spool) change(do func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	do()
}

func sweeping(t *testing.T, sp *spool, test func(t *testing.T, s *Scout)) {
	synctest.Test(t, func(t *testing.T) {
		s := New(spoolDir{spool: sp}, nil)
		test(t, s)
		s.Close()
		require.Zero(t, sp.open)
		require.Empty(t, s.families)
	})
}

// crowd has lookups under way in all the directories at once, and returns how long they were held back.
func crowd(s *Scout, dirs ...string) time.Duration {
	start := time.Now()
	for _, dir := range dirs {
		defer s.Searching(dir)()
	}
	return time.Since(start)
}

var siblings = []string{"top/3", "top/11", "top/7"}

func TestASweepReadsDirectoriesAndThenInodesInDiskOrder(t *testing.T) {
	sp := &spool{delay: time.Millisecond}
	sweeping(t, sp, func(t *testing.T, s *Scout) {
		require.Equal(t, hesitation+width*sp.delay, crowd(s, siblings...))
		var dirs []string
		for i := range width {
			dirs = append(dirs, fmt.Sprint(width-1-i))
		}
		require.Equal(t, dirs, sp.listed)
		require.Len(t, sp.statted, width*width/inodesPerBlock)
		require.True(t, slices.IsSorted(sp.statted))
	})
}

func TestOnlyACrowdInSiblingsStartsASweep(t *testing.T) {
	for _, dirs := range [][]string{
		{"top/1", "top/2"},
		{"top/1", "top/1", "top/1", "top/2"},
		{"top/1", "top/2", "other/3", "top/2/3"},
		{"", "top", "other"},
	} {
		sp := &spool{}
		sweeping(t, sp, func(t *testing.T, s *Scout) { require.Zero(t, crowd(s, dirs...), dirs) })
		require.Empty(t, sp.listed, dirs)
	}
}

func TestBackingThatAnswersAtOnceIsNotSwept(t *testing.T) {
	sp := &spool{}
	sweeping(t, sp, func(t *testing.T, s *Scout) {
		time.AfterFunc(hesitation/10, s.Searching("top/1"))
		require.Equal(t, hesitation/10, crowd(s, "top/2", "top/3"))
	})
	require.Empty(t, sp.listed)
}

func TestOnlyLookupsInTheSiblingsStandBack(t *testing.T) {
	sp := &spool{delay: time.Millisecond}
	sweeping(t, sp, func(t *testing.T, s *Scout) {
		var first sync.WaitGroup
		first.Go(func() { crowd(s, siblings...) })
		time.Sleep(hesitation + sp.delay)
		require.Zero(t, crowd(s, "other/1", "other/2", "other/3"))
		require.Equal(t, (width-1)*sp.delay, crowd(s, "top/0"))
		first.Wait()
	})
}

func TestASweepOfScatteredDirectoriesStopsAndRests(t *testing.T) {
	sp := &spool{delay: sweepLimit / 4}
	sweeping(t, sp, func(t *testing.T, s *Scout) {
		require.Equal(t, hesitation+sweepLimit, crowd(s, siblings...))
		time.Sleep(restFactor*sweepLimit - 1)
		require.Zero(t, crowd(s, siblings...))
		require.Len(t, sp.listed, 4)
		require.Empty(t, sp.statted)
		time.Sleep(time.Nanosecond)
		require.Equal(t, hesitation+sweepLimit, crowd(s, siblings...))
	})
}

func TestNoLookupWaitsForAStuckSweep(t *testing.T) {
	sweeping(t, &spool{delay: time.Hour}, func(t *testing.T, s *Scout) {
		require.Equal(t, hesitation+sweepLimit, crowd(s, siblings...))
		require.Zero(t, crowd(s, siblings...))
	})
}

func TestASweepSkipsLargeClosedAndForeignDirectories(t *testing.T) {
	sp := &spool{odd: map[string]hdd.Attr{
		"/top/1": {Mode: syscall.S_IFDIR | 0o755, ID: hdd.Identity{Volume: 7}},
		"/top/2": {Mode: syscall.S_IFDIR | 0o300},
		"/top/3": {Mode: syscall.S_IFDIR | 0o755, Size: maxSweptBytes + 1},
	}}
	sweeping(t, sp, func(_ *testing.T, s *Scout) { crowd(s, siblings...) })
	require.Equal(t, []string{"5", "4", "0"}, sp.listed[width-6:])
}
