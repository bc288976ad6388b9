package volume

import (
	"context"
	"fmt"
	"hash/fnv"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/hdd"
)

// madeUpDisk is a tree that takes no memory. Each directory at a depth has so many entries, and those of the deepest are files.
type madeUpDisk struct {
	hdd.Disk
	widths []int
}

type madeUpFile struct {
	hdd.Handle
	widths []int
	path   string
}

func (d madeUpDisk) Root() hdd.Handle { return madeUpFile{widths: d.widths} }
func (madeUpDisk) SyncAll() error     { return nil }

func madeUpName(i int) string { return fmt.Sprintf("IMG_2024_%07d.jpg", i) }

func (f madeUpFile) child(name string) madeUpFile {
	return madeUpFile{widths: f.widths[1:], path: f.path + "/" + name}
}

// attr has numbers as large as those of a well-used disk.
func (f madeUpFile) attr() hdd.Attr {
	hash := fnv.New64a()
	hash.Write([]byte(f.path))
	n := hash.Sum64() * 0x9e3779b97f4a7c15
	at := func(shift int) hdd.Time {
		return hdd.Time{Sec: 1_600_000_000 + int64(n>>shift%100_000_000), Nsec: uint32(n >> shift % 1e9)}
	}
	attr := hdd.Attr{
		ID: hdd.Identity{Inode: n >> 32, Birth: n | 1}, Mode: syscall.S_IFREG | 0o644, Nlink: 1, UID: 1000, GID: 1000,
		Size: int64(n >> 40), Sectors: int64(n>>49) + 1, Atime: at(0), Mtime: at(8), Ctime: at(16),
	}
	if len(f.widths) > 0 {
		attr.Mode = syscall.S_IFDIR | 0o755
	}
	return attr
}

func (f madeUpFile) Stat() (hdd.Attr, error)              { return f.attr(), nil }
func (f madeUpFile) StatAt(name string) (hdd.Attr, error) { return f.child(name).attr(), nil }
func (madeUpFile) ListXattrs() ([]string, error)          { return nil, nil }
func (madeUpFile) Statfs() (hdd.Space, error) {
	return hdd.Space{BlockSize: 4096, Blocks: 1 << 30}, nil
}
func (madeUpFile) Close() error { return nil }

func (f madeUpFile) Open(name string, _ hdd.Access) (hdd.Handle, error) { return f.child(name), nil }

func (f madeUpFile) List() ([]hdd.Entry, error) {
	entries := make([]hdd.Entry, f.widths[0])
	for i := range entries {
		attr := f.child(madeUpName(i)).attr()
		entries[i] = hdd.Entry{Name: madeUpName(i), Inode: attr.ID.Inode, Type: attr.Mode & syscall.S_IFMT}
	}
	return entries, nil
}

func liveHeap() uint64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return m.HeapAlloc
}

// BenchmarkLargeTree warms the names of a tree, and then mounts it without backing and reads it all.
// It takes minutes, and 3 GiB in the temporary directory.
func BenchmarkLargeTree(b *testing.B) {
	for name, widths := range map[string][]int{"10-million": {100, 100, 1000}, "small-directories": {100, 100, 20, 5}, "one-directory": {1_000_000}} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				measureLargeTree(b, widths)
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}

func warmLargeTree(b *testing.B, opts Options) (entries uint64) {
	v, err := Open(opts)
	require.NoError(b, err)
	began := time.Now()
	require.NoError(b, v.WarmNames(context.Background(), v.Root(), nil))
	warmed := v.Stats()
	b.ReportMetric(float64(warmed.TreeEntries)/time.Since(began).Seconds(), "warmed/s")
	b.ReportMetric(float64(warmed.TreeBytes)/float64(warmed.TreeEntries), "flash-B/entry")
	b.ReportMetric(float64(warmed.FlashWriteBytes)/float64(warmed.TreeEntries), "written-B/entry")
	require.NoError(b, v.Close(nil))
	return warmed.TreeEntries
}

func measureLargeTree(b *testing.B, widths []int) {
	store, err := flashdev.OpenFile(filepath.Join(b.TempDir(), "cache"), false)
	require.NoError(b, err)
	defer store.Close()
	opts := Options{Disk: madeUpDisk{widths: widths}, Store: store, CacheSize: 3 << 30, Revalidate: -1, Exclusive: true}
	entries := warmLargeTree(b, opts)

	opts.Disk, opts.Detached = rootlessDisk{}, true
	idle := liveHeap()
	began := time.Now()
	v, err := Open(opts)
	require.NoError(b, err)
	reads, n := v.Stats().Flash.Reads, v.Root()
	for _, width := range widths {
		n, _, err = v.Lookup(n, madeUpName(width/2))
		require.NoError(b, err)
	}
	b.ReportMetric(time.Since(began).Seconds(), "s-to-serve")
	b.ReportMetric(float64(v.Stats().Flash.Reads-reads)/float64(len(widths)), "reads/directory")

	began = time.Now()
	var seen, most uint64
	require.NoError(b, v.walkAll(context.Background(), v.Root(), func(_ *Node, _ string, _ Attr) error {
		if seen++; seen%(1<<19) == 0 {
			most = max(most, liveHeap())
		}
		return nil
	}))
	require.Equal(b, entries+1, seen)
	b.ReportMetric(float64(seen)/time.Since(began).Seconds(), "walked/s")
	b.ReportMetric(float64(most-idle)/(1<<20), "heap-MiB")
	b.ReportMetric(float64(entries), "entries")
	require.NoError(b, v.Close(nil))
}

// rootlessDisk panics at any call on it.
type rootlessDisk struct{ hdd.Disk }

func (rootlessDisk) Root() hdd.Handle { return nil }
