package integration

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

// predicted are the figures that `stats --json` and `sim --json` share.
type predicted struct {
	ReadHits        float64 `json:"read_hits"`
	FlashWrites     float64 `json:"flash_writes"`
	FlashWriteBytes float64 `json:"flash_write_bytes"`
	Erasures        float64 `json:"erasures"`
}

func TestAReplayPredictsTheMountThatRecordedIt(t *testing.T) {
	t.Parallel()
	for _, setup := range [][2]string{{"lru", "through"}, {"auto", "flush"}, {"arc", "persist"}} {
		t.Run(setup[0]+"-"+setup[1], func(t *testing.T) {
			tracePath := filepath.Join(t.TempDir(), "trace")
			m := harness.New(t, "--cache-size=16MiB", "--policy="+setup[0], "--write-policy="+setup[1], "--record-trace="+tracePath)
			files := fileSet{dir: "private", count: 48, size: mib}
			files.each(t, m.Backing, write)
			m.Start()
			skewedWork(t, m, files)
			m.Run("flush", m.Dir)
			var mount predicted
			require.NoError(t, json.Unmarshal([]byte(m.Run("stats", "--json", m.Dir)), &mount))
			m.Stop()

			var replay struct {
				Results []predicted
				Notes   []string
			}
			require.NoError(t, json.Unmarshal([]byte(m.Run("sim", "--json", tracePath)), &replay))
			require.Len(t, replay.Results, 1)
			got := replay.Results[0]
			t.Logf("mount %+v\nreplay %+v", mount, got)
			require.Greater(t, mount.Erasures, 200.0, "too few erasures to compare")
			assert.InEpsilon(t, mount.ReadHits, got.ReadHits, 0.02, "hits")
			assert.InEpsilon(t, mount.FlashWrites, got.FlashWrites, 0.02, "flash writes")
			// These include reclaim's copies, which on so small a cache the replay gets only within about 5%.
			assert.InEpsilon(t, mount.FlashWriteBytes, got.FlashWriteBytes, 0.1, "flash bytes")
			assert.InEpsilon(t, mount.Erasures, got.Erasures, 0.1, "erasures")

			text, err := os.ReadFile(tracePath)
			require.NoError(t, err)
			for _, word := range []string{" read ", " write ", " barrier ", " truncate ", " delete ", " end\n"} {
				assert.True(t, strings.Contains(string(text), word), "the trace lacks %q", word)
			}
			assert.False(t, strings.Contains(string(text), files.dir), "the trace holds a file name")
		})
	}
}

// skewedWork reads and writes past the kernel's cache, and now and then syncs, truncates and replaces a file.
func skewedWork(t *testing.T, m *harness.Mount, files fileSet) {
	t.Helper()
	const requests, length = 10_000, 8 * block
	rng := rand.New(rand.NewPCG(1, 2))
	places := files.size / length
	popular := rand.NewZipf(rng, 1.1, 60, uint64(files.count*places-1))
	buf, err := unix.Mmap(-1, 0, length, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	require.NoError(t, err)
	defer func() { require.NoError(t, unix.Munmap(buf)) }()
	handles := make([]*os.File, files.count)
	for i := range handles {
		handles[i] = open(t, m.Path(files.name(i)), os.O_RDWR|unix.O_DIRECT)
	}
	for i := range requests {
		n := int(popular.Uint64())
		file, off, p := handles[n%files.count], int64(n/files.count*length), buf[:(1+rng.IntN(length/block))*block]
		switch {
		case i%1000 == 999:
			scratch := m.Path(fmt.Sprint(files.dir, "/scratch", i))
			writeSynced(t, scratch, noise(i, 64*kib))
			require.NoError(t, os.Truncate(scratch, 10*kib))
			err = os.Remove(scratch)
		case i%100 == 99:
			err = file.Sync()
		case rng.IntN(4) == 0:
			_, err = file.WriteAt(p, off)
		default:
			_, err = file.ReadAt(p, off)
		}
		require.NoError(t, err)
	}
	for _, file := range handles {
		require.NoError(t, file.Close())
	}
}
