package integration

import (
	"cmp"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
	"github.com/hybridfs/hybridfs/integration/internal/ledger"
	"github.com/hybridfs/hybridfs/integration/internal/workload"
)

// TestSoak runs the random workload and the ledger's writers on a small cache.
// In the first half the daemon is killed at random. In the second half one
// daemon lives on, and must not grow.
func TestSoak(t *testing.T) {
	length, err := time.ParseDuration(cmp.Or(os.Getenv("HYBRIDFS_SOAK"), "6s"))
	require.NoError(t, err)
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		seed := harness.Seed(t)
		s := &soak{t: t, m: m, rand: rand.New(rand.NewPCG(seed, 0)), reference: harness.Dir(t)}
		m.Lifetime += length
		m.With("--cache-size=16MiB", "--writeback-delay=500ms").Start()
		var err error
		s.book, err = ledger.New(m.Dir, ledger.Config{Seed: seed, BareRenames: true, Pause: soakPause})
		require.NoError(t, err)
		spell := min(length/6, 30*time.Second)

		kills := 0
		for start := time.Now(); time.Since(start) < length/2; kills++ {
			s.stress(time.Duration(s.rand.Int64N(int64(spell))), true)
		}
		var samples []usage
		for start := time.Now(); time.Since(start) < length/2 || len(samples) < 3; {
			s.stress(spell/2, false)
			samples = append(samples, s.usage())
		}
		early, late := median(samples[:len(samples)/3]), median(samples[len(samples)*2/3:])
		t.Logf("%d kills, %d operations, %d acknowledged barriers; early %+v, late %+v", kills, s.operations, s.promises, early, late)
		// A short run ends before the daemon's buffers have reached their size.
		if length >= 5*time.Minute {
			require.LessOrEqual(t, late.heapKiB, early.heapKiB*5/4+16*kib, "heap")
			require.LessOrEqual(t, late.goroutines, early.goroutines+20, "goroutines")
			require.LessOrEqual(t, late.descriptors, early.descriptors+100, "descriptors")
		}

		m.Stop()
		require.NoError(t, s.book.Verify(m.Backing))
	})
}

// soakPause leaves the machine usable, and write-back some idle moments.
const soakPause = 20 * time.Millisecond

type soak struct {
	t                    *testing.T
	m                    *harness.Mount
	rand                 *rand.Rand
	book                 *ledger.Ledger
	reference            string
	operations, promises int
}

// stress runs a new workload for a while, ends it with a kill or in peace, and checks the outcome.
func (s *soak) stress(length time.Duration, kill bool) {
	t, m := s.t, s.m
	config := workload.Config{Reference: s.reference + "/load", Subject: m.Path("load"), Direct: true, Seed: s.rand.Uint64(), MaxFileSize: 2 * mib}
	mkdir(t, config.Reference)
	mkdir(t, config.Subject)
	load, err := workload.New(config)
	require.NoError(t, err)
	defer load.Close()

	round := s.book.Begin(m.Dir)
	defer round.Seal()
	stop, ended := make(chan struct{}), make(chan error, 1)
	go func() {
		const batch = 5
		for ; ; s.operations += batch {
			if err := load.Run(batch); err != nil {
				ended <- err
				return
			}
			select {
			case <-stop:
				ended <- nil
				return
			case <-time.After(soakPause):
			}
		}
	}()
	select {
	case err := <-ended:
		t.Fatal(err)
	case <-time.After(length):
	}

	round.Seal()
	if kill {
		m.Release().Kill(t)
	}
	close(stop)
	loadErr := <-ended
	require.NoError(t, round.Wait())
	s.promises += round.Promises()
	if closeErr := load.Close(); kill {
		m.Check()
		m.Start()
		readTree(t, config.Subject) // nothing was promised, but all must be readable
	} else {
		require.NoError(t, cmp.Or(loadErr, closeErr, load.Compare()))
	}
	require.NoError(t, s.book.Verify(m.Dir))
	require.NoError(t, os.RemoveAll(config.Subject))
	require.NoError(t, os.RemoveAll(config.Reference))
}

type usage struct{ heapKiB, residentKiB, goroutines, descriptors int }

func (s *soak) usage() usage {
	stats := s.m.Stats(".")
	require.Positive(s.t, min(stats.HeapBytes, stats.Goroutines))
	return usage{stats.HeapBytes / kib, s.m.Resident() / kib, stats.Goroutines, s.m.Descriptors()}
}

func median(samples []usage) usage {
	of := func(field func(usage) int) int {
		sorted := slices.SortedFunc(slices.Values(samples), func(a, b usage) int { return field(a) - field(b) })
		return field(sorted[len(sorted)/2])
	}
	return usage{
		of(func(u usage) int { return u.heapKiB }),
		of(func(u usage) int { return u.residentKiB }),
		of(func(u usage) int { return u.goroutines }),
		of(func(u usage) int { return u.descriptors }),
	}
}
