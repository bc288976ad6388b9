package scout

import (
	"fmt"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/hdd"
)

// tree has width directories, named 0, 1 and so on, on each of two levels.
type tree struct {
	odd map[string]hdd.Attr

	mu     sync.Mutex
	listed []string
	open   int
}

const width = 20

type directory struct {
	hdd.Handle
	tree  *tree
	path  string
	depth int
}

func (d directory) List() (entries []hdd.Entry, _ error) {
	d.tree.mu.Lock()
	defer d.tree.mu.Unlock()
	d.tree.listed = append(d.tree.listed, d.path)
	for i := width - 1; i >= 0 && d.depth < 2; i-- {
		entries = append(entries, hdd.Entry{Name: strconv.Itoa(i), Type: syscall.S_IFDIR})
	}
	return append(entries, hdd.Entry{Name: "file", Type: syscall.S_IFREG}), nil
}

func (d directory) StatAt(name string) (hdd.Attr, error) {
	if attr, ok := d.tree.odd[d.path+"/"+name]; ok {
		return attr, nil
	}
	return hdd.Attr{Mode: syscall.S_IFDIR | 0o755}, nil
}

func (d directory) Open(name string, _ hdd.Access) (hdd.Handle, error) {
	d.tree.mu.Lock()
	defer d.tree.mu.Unlock()
	d.tree.open++
	return directory{tree: d.tree, path: d.path + "/" + name, depth: d.depth + 1}, nil
}

func (d directory) Close() error {
	d.tree.mu.Lock()
	defer d.tree.mu.Unlock()
	d.tree.open--
	return nil
}

func depthFirst() (paths []string) {
	for i := range width {
		paths = append(paths, fmt.Sprintf("/%d", i))
		for j := range width {
			paths = append(paths, fmt.Sprintf("/%d/%d", i, j))
		}
	}
	return paths
}

// scouting gives a test a way to list directories, which returns when the scout has nothing left to do.
func scouting(t *testing.T, test func(t *testing.T, tr *tree, list func(paths ...string))) {
	synctest.Test(t, func(t *testing.T) {
		tr := &tree{}
		s := New(directory{tree: tr}, func(name string) uint64 {
			rank, _ := strconv.ParseUint(name, 10, 64)
			return rank
		})
		defer func() {
			s.Close()
			require.Zero(t, tr.open)
		}()
		test(t, tr, func(paths ...string) {
			for _, path := range paths {
				s.Listed(path)
				synctest.Wait()
			}
		})
	})
}

func TestAWalkFindsEachDirectoryReadOnceAndFewBeyondIt(t *testing.T) {
	scouting(t, func(t *testing.T, tr *tree, list func(...string)) {
		paths := depthFirst()
		for i, path := range paths {
			if i > minWalk {
				require.Contains(t, tr.listed, path)
			}
			list(path, path) // rm lists each twice
			require.LessOrEqual(t, len(tr.listed), min(2*i, i+maxLead))
		}
		require.Equal(t, paths[minWalk:], tr.listed[2:])
	})
}

func TestListingsInAnotherOrderReadNothing(t *testing.T) {
	scouting(t, func(t *testing.T, tr *tree, list func(...string)) {
		for range 10 {
			list("/3", "/3/1", "/9", "/2", "/5/5", "/5/4")
		}
		require.Empty(t, tr.listed)
	})
}

func TestTheScoutSkipsWhatTheWalkerHasSkipped(t *testing.T) {
	scouting(t, func(t *testing.T, tr *tree, list func(...string)) {
		list(depthFirst()[:minWalk+2]...)
		list("/15")
		require.Contains(t, tr.listed, "/15/0")
		require.NotContains(t, tr.listed, "/1")
	})
}

func TestAWalkThatStopsLeavesNothingOpen(t *testing.T) {
	scouting(t, func(t *testing.T, tr *tree, list func(...string)) {
		list(depthFirst()[:minWalk+2]...)
		tr.mu.Lock() // only time orders this before the scout's return
		open := tr.open
		tr.mu.Unlock()
		require.Positive(t, open)
		time.Sleep(2 * patience)
		synctest.Wait()
		require.Zero(t, tr.open)
	})
}

func TestOtherFileSystemsAndClosedDirectoriesAreLeftAlone(t *testing.T) {
	scouting(t, func(t *testing.T, tr *tree, list func(...string)) {
		tr.odd = map[string]hdd.Attr{
			"/1": {Mode: syscall.S_IFDIR | 0o755, ID: hdd.Identity{Volume: 7}},
			"/2": {Mode: syscall.S_IFDIR | 0o300},
		}
		list(depthFirst()[:width]...)
		require.Contains(t, tr.listed, "/3")
		require.NotContains(t, tr.listed, "/1")
		require.NotContains(t, tr.listed, "/2")
	})
}
