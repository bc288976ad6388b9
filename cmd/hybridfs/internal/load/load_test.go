package load

import (
	"context"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

const cacheSize = 2 << 20

func prepare(t *testing.T, l Load) (dir string, bytes int64) {
	t.Helper()
	dir = t.TempDir()
	require.NoError(t, l.Prepare(t.Context(), dir, cacheSize))
	require.NoError(t, filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil && !info.IsDir() {
			bytes += info.Size()
		}
		return err
	}))
	return dir, bytes
}

func TestEachLoadRuns(t *testing.T) {
	for _, name := range names() {
		t.Run(name, func(t *testing.T) {
			l, err := Parse(name)
			require.NoError(t, err)
			dir, bytes := prepare(t, l)
			require.FileExists(t, l.Sample(dir, cacheSize))
			if l.Fits {
				require.Less(t, bytes, int64(cacheSize*2/3))
			} else {
				require.InEpsilon(t, 5*cacheSize, bytes, 0.02)
			}

			pass, err := l.Run(t.Context(), dir, cacheSize, Limit{OnePass: true}, 1)
			require.NoError(t, err)
			require.EqualValues(t, l.items(l.files(cacheSize)), pass.Requests)
			if l.Fits && !l.Writes {
				require.Equal(t, bytes, pass.Bytes, "one pass reads everything once")
			}

			timed, err := l.Run(t.Context(), dir, cacheSize, Limit{Duration: 20 * time.Millisecond}, 2)
			require.NoError(t, err)
			require.Positive(t, timed.Bytes)
			require.GreaterOrEqual(t, timed.Elapsed, 20*time.Millisecond)
		})
	}
}

func TestRunStopsAtAnErrorOrWhenCancelled(t *testing.T) {
	dir, _ := prepare(t, webserver)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := webserver.Run(ctx, dir, cacheSize, Limit{Duration: time.Hour}, 1)
	require.ErrorIs(t, err, context.Canceled)

	require.NoError(t, os.Truncate(webserver.Sample(dir, cacheSize), 10))
	_, err = webserver.Run(t.Context(), dir, cacheSize, Limit{Duration: time.Hour}, 1)
	require.ErrorIs(t, err, io.ErrUnexpectedEOF)
}

func TestUnknownLoadListsTheKnownOnes(t *testing.T) {
	_, err := Parse("fileserver")
	require.ErrorContains(t, err, "webserver, randread, varmail, skewed")
}

func TestShuffledIsAPermutation(t *testing.T) {
	order := shuffled(100)
	require.False(t, slices.IsSorted(order))
	for i, n := range slices.Sorted(slices.Values(order)) {
		require.Equal(t, i, n)
	}
}

func TestZipfFollowsItsExponent(t *testing.T) {
	d, random, counts := zipf(100, 0.5), rand.New(rand.NewPCG(1, 1)), make([]int, 100)
	for range 200_000 {
		counts[d.draw(random)]++
	}
	require.InEpsilon(t, 2, float64(counts[0])/float64(counts[3]), 0.1)
	require.InEpsilon(t, 10, float64(counts[0])/float64(counts[99]), 0.1)
}
