package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"testing"

	"github.com/pkg/xattr"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

// requireAllHits reads a set of files and requires that backing had no part in it.
func requireAllHits(t *testing.T, m *harness.Mount, files fileSet) {
	t.Helper()
	before := m.Stats(".")
	files.each(t, m.Dir, requireServed)
	after := m.Stats(".")
	require.Equal(t, before.ReadMisses, after.ReadMisses, "misses")
	require.Equal(t, before.BackingReadBytes, after.BackingReadBytes, "bytes read from backing")
	require.GreaterOrEqual(t, after.ReadHits-before.ReadHits, files.bytes()/block, "hits")
}

func TestCacheStaysWarm(t *testing.T) {
	underEach(t, []string{"around", "through", "flush", "persist"}, func(t *testing.T, m *harness.Mount) {
		files := fileSet{dir: "warm", count: 100, size: 50*kib + 123}
		files.each(t, m.Backing, write)
		m.Start()
		m.Run("warm", m.Dir)
		m.Kill()
		m.Start()
		requireAllHits(t, m, files)

		require.NoError(t, os.Rename(m.Path("warm"), m.Path("moved")))
		files.dir = "moved"
		m.Restart()
		requireAllHits(t, m, files)
	})
}

func TestEvictEmptiesOnlyItsTree(t *testing.T) {
	t.Parallel()
	m := harness.New(t)
	kept, evicted := fileSet{dir: "kept", count: 5, size: 16 * block}, fileSet{dir: "evicted", count: 5, size: 16 * block, key: 1}
	kept.each(t, m.Backing, write)
	evicted.each(t, m.Backing, write)
	m.Start()
	m.Run("warm", m.Dir)
	m.Run("evict", m.Path(evicted.dir))
	require.Equal(t, kept.bytes(), m.Stats(".").CachedBytes)

	var subtree harness.Stats
	require.NoError(t, json.Unmarshal([]byte(m.Run("stats", "--json", m.Path(kept.dir))), &subtree))
	require.Equal(t, kept.bytes(), subtree.CachedBytes)

	evicted.each(t, m.Dir, requireServed)
	require.Equal(t, evicted.bytes()/block, m.Stats(".").ReadMisses)
	requireAllHits(t, m, kept)
}

func TestNewCacheIsUsefulFromTheSecondRead(t *testing.T) {
	t.Parallel()
	m := harness.New(t)
	files := fileSet{dir: "d", count: 10, size: 8 * block}
	files.each(t, m.Backing, write)
	m.Start()
	files.each(t, m.Dir, requireServed)
	harness.Await(t, "the fills", func() bool { return m.Stats(".").CachedBytes == files.bytes() })
	requireAllHits(t, m, files)
}

func TestStatisticsFollowAFile(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		const size = 16 * block
		m.With(held, "--policy=lru").Start()
		write(t, m.Path("other"), []byte("x"))
		write(t, m.Path("f"), noise(1, size))
		stats := m.Stats("f")
		require.Equal(t, size, stats.DirtyBytes)
		require.Zero(t, stats.BackingWriteBytes)
		require.Zero(t, stats.Barriers)

		syncPath(t, m.Path("f"))
		stats = m.Stats("f")
		require.Equal(t, 1, stats.Barriers)
		if persists(t) {
			require.Equal(t, size, stats.DirtyBytes)
			require.GreaterOrEqual(t, stats.FlashWriteBytes, size)
		} else {
			require.Zero(t, stats.DirtyBytes)
		}

		m.Run("flush", m.Path("f"))
		requireContent(t, m.BackingPath("f"), noise(1, size))
		requireServed(t, m.Path("f"), noise(1, size))
		stats = m.Stats("f")
		require.Zero(t, stats.DirtyBytes)
		require.Equal(t, size, stats.BackingWriteBytes)
		require.Equal(t, size, stats.CachedBytes)
		require.Equal(t, size/block, stats.ReadHits)
		require.Zero(t, stats.ReadMisses)

		m.Run("evict", m.Path("f"))
		requireServed(t, m.Path("f"), noise(1, size))
		stats = m.Stats("f")
		require.Equal(t, size/block, stats.ReadMisses)
		require.Equal(t, size, stats.BackingReadBytes)
		require.Zero(t, m.Stats("other").ReadMisses)
	})
}

func TestStatisticsAttributes(t *testing.T) {
	t.Parallel()
	m := harness.New(t, "--policy=larc", "--write-policy=through")
	write(t, m.BackingPath("f"), noise(1, 5*block))
	m.Start()
	m.Run("warm", m.Path("f"))
	requireServed(t, m.Path("f"), noise(1, 5*block))

	object := func(text []byte) (fields map[string]json.RawMessage) {
		require.NoError(t, json.Unmarshal(text, &fields))
		return fields
	}
	attribute := func(path, field string) []byte {
		value, err := xattr.Get(path, "user.hybridfs."+field)
		require.NoError(t, err)
		return value
	}
	counters := []string{
		"cached_bytes", "dirty_bytes", "read_hits", "read_misses",
		"flash_write_bytes", "backing_read_bytes", "backing_write_bytes", "barriers",
	}
	for path, fields := range map[string][]string{
		m.Path("f"): counters,
		m.Dir:       append([]string{"capacity_bytes", "erasures", "checksum_errors"}, counters...),
	} {
		for _, field := range fields {
			// The log may still be writing behind us.
			harness.Await(t, field+" to be the same everywhere", func() bool {
				alone := string(attribute(path, field))
				require.Regexp(t, `^\d+$`, alone, field)
				return alone == string(object(attribute(path, "stats"))[field]) &&
					alone == string(object([]byte(m.Run("stats", "--json", path)))[field])
			})
		}
		names, err := xattr.List(path)
		require.NoError(t, err)
		require.NotContains(t, fmt.Sprint(names), "user.hybridfs")
		require.Error(t, xattr.Set(path, "user.hybridfs.stats", []byte("{}")))
		require.Error(t, xattr.Remove(path, "user.hybridfs.read_hits"))
	}

	totals := m.Stats(".")
	require.Contains(t, totals.Policy, "larc")
	require.Equal(t, "through", totals.WritePolicy)
	require.Equal(t, 5, totals.ReadHits)
	require.InDelta(t, 24*mib, totals.CapacityBytes, 8*mib)
	require.Regexp(t, `^\d+(\.\d+)?$`, string(attribute(m.Dir, "write_amplification")))
	var channels []json.RawMessage
	require.NoError(t, json.Unmarshal(object(attribute(m.Dir, "stats"))["channels"], &channels))
	require.Len(t, channels, 8)
	require.Contains(t, m.Run("stats", m.Path("f")), "20 KiB")
}
