package integration

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/integration/internal/harness"
	"github.com/hybridfs/hybridfs/integration/internal/tree"
)

// Case 14.
func TestHugeWriteStaysInBounds(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		cache, chunks := harness.Scale(16*mib, 64*mib), harness.Scale(128, 2048)
		m.With(held, fmt.Sprint("--cache-size=", cache)).Start()
		file := open(t, m.Path("huge"), os.O_WRONLY|os.O_CREATE)
		for i := range chunks {
			_, err := file.Write(noise(i, mib))
			require.NoError(t, err)
			require.LessOrEqual(t, m.Stats(".").DirtyBytes, cache)
		}
		require.NoError(t, file.Close())
		require.Less(t, m.PeakResident(), 256*mib)
		require.LessOrEqual(t, cacheFileSize(t, m), int64(cache))
		m.Stop()

		file, got := open(t, m.BackingPath("huge"), os.O_RDONLY), make([]byte, mib)
		for i := range chunks {
			_, err := io.ReadFull(file, got)
			require.NoError(t, err)
			require.NoError(t, tree.CompareBytes(noise(i, mib), got), "MiB %d", i)
		}
	})
}

// Case 14.
func TestReadsNeverEvictDirtyBlocks(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		cache := harness.Scale(12*mib, 64*mib)
		flood := fileSet{dir: "flood", count: 10 * cache / (128 * kib), size: 128 * kib, key: 1}
		flood.each(t, m.Backing, write)
		m.With(held, "--policy=lru", fmt.Sprint("--cache-size=", cache)).Start()
		dirty := fileSet{dir: "dirty", count: m.Stats(".").CapacityBytes / 2 / (32 * kib), size: 32 * kib}
		dirty.each(t, m.Dir, write)
		require.Positive(t, m.Stats(".").DirtyBytes)

		flood.each(t, m.Dir, requireServed)
		dirty.each(t, m.Dir, requireServed)
		m.Stop()
		dirty.each(t, m.Backing, requireContent)
	})
}

// memoryBound is the sizing rule of docs/performance.md, with no allowance for checksums.
// Known files are those that the kernel remembers.
func memoryBound(cacheMiB, cachedFiles, knownFiles int) int {
	const (
		perCacheMiB   = 12 * kib / 10
		perCachedFile = kib / 2
		perKnownFile  = 3 * kib / 2
	)
	live := cacheMiB*perCacheMiB + cachedFiles*perCachedFile + knownFiles*perKnownFile
	return 2*live + 64*mib
}

// Case 21.
func TestManyFilesNeedFewDescriptors(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		harness.NeedTool(t, "prlimit")
		m.Wrapper = []string{"prlimit", "--nofile=1024"}
		found := fileSet{dir: "found", count: harness.Scale(3000, 1_000_000)}
		dirty := fileSet{dir: "dirty", count: harness.Scale(1500, 50_000), size: 100}
		found.each(t, m.Backing, write)
		cacheMiB := harness.Scale(32, 2048)
		m.With(held, fmt.Sprintf("--cache-size=%dMiB", cacheMiB)).Start()

		require.Len(t, harness.Run(t, "find", m.Dir, "-type", "f", "-size", "0", "-printf", "."), found.count)
		dirty.each(t, m.Dir, write)
		dirty.each(t, m.Dir, requireServed)
		bound := memoryBound(cacheMiB, dirty.count, found.count+dirty.count)
		t.Logf("%d descriptors, at most %d MiB resident of %d allowed", m.Descriptors(), m.PeakResident()/mib, bound/mib)
		require.Less(t, m.PeakResident(), bound)
		m.Stop()
		dirty.each(t, m.Backing, requireContent)
	})
}

func TestReadsOfEverySizeDoNotPileUpBuffers(t *testing.T) {
	t.Parallel()
	m := harness.New(t, "--cache-size=16MiB")
	write(t, m.BackingPath("f"), noise(1, mib))
	m.Start()
	file, p := open(t, m.Path("f"), os.O_RDONLY|unix.O_DIRECT), flashdev.Buffer(mib/block)
	peak := 0
	for i := range 2000 {
		_, err := file.ReadAt(p[:(1+i*101%(mib/block))*block], 0)
		require.NoError(t, err)
		if i%20 == 0 {
			peak = max(peak, m.Stats(".").HeapBytes)
		}
	}
	t.Logf("at most %d MiB of heap", peak/mib)
	require.Less(t, peak, 96*mib)
}

// Case 24.
func TestAwkwardNamesWorkEverywhere(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		names := []string{"a b", "new\nline", "a,b", "\xff\xfe", "\x1b[31m", `back\slash`, "-dash", strings.Repeat("n", 255)}
		m.Backing, m.Cache, m.Dir = m.BackingPath("back, ing"), m.Cache+" ,\xff", m.Path("mount,\n point")
		mkdir(t, m.Backing)
		mkdir(t, m.Dir)
		m.With(held).Start()
		var paths []string
		for i, name := range names {
			writeSynced(t, m.Path(name+"/"+name), noise(i, block))
			writeAt(t, m.Path(name+"/"+name), noise(i, block+1)[block:], block)
			paths = append(paths, name+"/"+name)
		}
		// os.Root walks one name at a time, so PATH_MAX does not bind it.
		deep := strings.Repeat(strings.Repeat("d", 200)+"/", 2*unix.PathMax/200)
		inRoot := func(dir string, use func(*os.Root)) {
			root, err := os.OpenRoot(dir)
			require.NoError(t, err)
			defer root.Close()
			use(root)
		}
		inRoot(m.Dir, func(root *os.Root) {
			require.NoError(t, root.MkdirAll(deep, 0o755))
			file, err := root.Create(deep + "f")
			require.NoError(t, err)
			defer file.Close()
			_, err = file.WriteString("deep")
			require.NoError(t, err)
			require.NoError(t, file.Sync())
		})
		killDirty(t, m, paths...)

		requirePrintable(t, m.Run("check", "--cache", m.Cache))
		m.Start()
		for i, name := range paths {
			path := m.Path(name)
			requireServed(t, path, noise(i, block+1))
			require.True(t, json.Valid([]byte(m.Run("stats", "--json", path))))
			requirePrintable(t, m.Run("stats", path))
			m.Run("flush", path)
		}
		m.Run("evict", m.Dir)
		m.Run("warm", m.Dir)
		m.Stop()
		requirePrintable(t, m.Log())
		for i, name := range paths {
			requireContent(t, m.BackingPath(name), noise(i, block+1))
		}
		inRoot(m.Backing, func(root *os.Root) {
			got, err := root.ReadFile(deep + "f")
			require.NoError(t, err)
			require.Equal(t, "deep", string(got))
		})
	})
}

func requirePrintable(t *testing.T, text string) {
	t.Helper()
	for _, raw := range []string{"\x1b", "\xff", "new\nline"} {
		require.False(t, strings.Contains(text, raw), "%q is not escaped in %q", raw, text)
	}
}
