package crashtest

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

// This file runs workloads on a warm cache that loads behind the mount. The
// stages of loading are operations like any other, so the seed decides what falls between them.

// loadPhase is where a mount stands in loading its cache.
type loadPhase uint8

const (
	loadedFirst loadPhase = iota // the mount has waited for its cache
	beforeTakeOver
	duringLoad // inside a stage, of which the last is the take-over
	afterTakeOver
	loadFailed
)

const (
	// warmUpOps is the length of the workload that fills the cache.
	warmUpOps = 30
)

// scale favours the moments that no other workload has.
func (p loadPhase) scale(odds float64) float64 {
	switch p {
	case beforeTakeOver:
		return 2 * odds
	case afterTakeOver:
		return odds / 4
	}
	return odds
}

// loadingBehind spreads the take-overs over the workloads, from the first operations to the unmount.
func (s setup) loadingBehind(mostOps int) setup {
	s.ops, s.exclusive = min(s.ops, mostOps), false // an exclusive mount waits for its cache
	s.loadPace = max(s.ops/oneOf(rand.New(rand.NewPCG(s.seed, 6)), 2, 5, 5, 10), 1)
	return s
}

// warmUp returns a source of equal images, on which a workload has ended in a clean unmount with its files cached.
func (s setup) warmUp() (func() image, error) {
	ses := newSession(s, s.blankImage(), s.seed, 0)
	err := ses.run(
		ses.mount,
		func() error { return ses.newWorker(rootTag, ^s.seed).work(warmUpOps) },
		func() error { return ses.volume.Warm(context.Background(), ses.volume.Root(), nil) },
		ses.unmount,
		func() error { return ses.audit(ses.model.judgePresent) },
	)
	ses.model.promiseAll()
	return func() image {
		return image{machine: ses.machine.PowerCut(0), model: ses.model.clone(), history: slices.Clip(ses.history), settled: true}
	}, err
}

// watchLoading follows the mount and each operation, since one that needs the cache brings the take-over about.
func (s *session) watchLoading() {
	if s.loadPace == 0 {
		return
	}
	stats := s.volume.Stats()
	s.mu.Lock()
	defer s.mu.Unlock()
	switch early := s.phase == beforeTakeOver || s.phase == duringLoad; {
	case stats.Loading && s.phase == loadedFirst:
		s.phase, s.history = beforeTakeOver, append(s.history, "        the cache loads behind the mount")
	case stats.Loading && early:
		s.phase = beforeTakeOver
	case early && stats.Failure != nil:
		s.phase, s.history = loadFailed, append(s.history, "        "+stats.Failure.Error())
	case early:
		s.phase, s.history = afterTakeOver, append(s.history, "        the cache has taken over")
	}
}

func (s *session) stepLoad() error {
	defer s.watchLoading()
	s.note("", func() {
		if s.phase == beforeTakeOver {
			s.phase = duringLoad
		}
	})
	// No application hears of the loader's errors, so the sweep's must not act on them.
	if err := s.volume.StepLoad(); err != nil && !s.faulty {
		return err
	}
	return nil
}

var errPassThrough = blockcache.PassThrough(blockcache.Config{Manual: true, Now: time.Now}, nil).Stats().Failure

// exceptPassThrough drops one error from those of a Step: that the pass-through cache has no log to commit.
func exceptPassThrough(err error) error {
	joined, ok := err.(interface{ Unwrap() []error })
	if !ok {
		return err
	}
	return errors.Join(slices.DeleteFunc(joined.Unwrap(), func(err error) bool { return errors.Is(err, errPassThrough) })...)
}

// judgeTakeOver finishes loading and reads everything again. What backing has shown, no cached block may take back.
func (w *worker) judgeTakeOver() error {
	if w.phase == loadedFirst {
		return nil
	}
	for w.phase == beforeTakeOver {
		w.note("load one stage", nil)
		if err := w.stepLoad(); err != nil {
			return err
		}
	}
	if w.phase == loadFailed {
		return errors.New("the cache has not taken over")
	}
	if w.reportsOpens() {
		// NFS counts the hidden name of a file that is open. Our descriptor
		// goes once the file is written back, at the second step that finds it idle.
		w.forgetAll()
		if err := errors.Join(w.volume.Flush(context.Background(), w.volume.Root(), nil), w.idle(0), w.idle(0)); err != nil {
			return err
		}
	}
	w.note("read everything", nil)
	found, err := w.rounded(observeVolume(w.volume))
	if err == nil {
		err = w.model.judgePresent(found)
	}
	if err != nil {
		return fmt.Errorf("after the take-over: %w", err)
	}
	return nil
}

// liveBehind is a workload whose mount must not have waited for the cache.
func liveBehind(s setup) (*session, error) {
	warm, err := s.warmUp()
	if err != nil {
		return nil, err
	}
	ses := newSession(s, warm(), s.seed, min(0.3, 8/float64(s.ops)))
	if err := ses.live(s.ops); err != nil {
		return nil, err
	}
	if ses.phase != afterTakeOver {
		return nil, ses.explain(errors.New("the cache was not loaded behind the mount"))
	}
	return ses, nil
}

const mostOpsBehind = 60

func TestCrashesWhileLoadingBehind(t *testing.T) {
	forEachSeed(t, crashStates(t)/2+1, "crash states", func(s setup) (int, error) {
		s = s.loadingBehind(mostOpsBehind)
		first, err := liveBehind(s)
		if err != nil {
			return 0, err
		}
		return recoverAll(s, first.images, rand.New(rand.NewPCG(s.seed, 4)))
	})
}

// The loader has its own goroutine here, so a failure may take several runs to repeat.
func TestConcurrentWritersWhileLoadingBehind(t *testing.T) {
	forEachSeed(t, crashStates(t)/20+1, "crash states", func(s setup) (int, error) {
		s = s.loadingBehind(mostOpsBehind)
		warm, err := s.warmUp()
		if err != nil {
			return 0, err
		}
		return crashTogether(s, warm())
	})
}

func TestErrorSweepWhileLoadingBehind(t *testing.T) {
	forEachSeed(t, sweepRuns(t)/8+1, "failed calls", func(s setup) (int, error) {
		s = s.loadingBehind(sweepOps / 2)
		warm, err := s.warmUp()
		if err != nil {
			return 0, err
		}
		// The write policies differ little until the take-over, so they share the calls out between them.
		return sweep(s, warm, 1+slices.Index(writePolicies, s.cache.WritePolicy), len(writePolicies))
	})
}

func TestWorkloadsCrashInEveryPhaseOfLoadingAndRepeat(t *testing.T) {
	crashes := map[loadPhase]int{}
	for seed := range 10 {
		s := newSetup(t, blockcache.Persist, fake.Local, seed).loadingBehind(mostOpsBehind)
		s.trace = true
		first, err := liveBehind(s)
		require.NoError(t, err)
		again, err := liveBehind(s)
		require.NoError(t, err)
		require.Equal(t, first.history, again.history, "seed %d", seed)
		require.Len(t, again.images, len(first.images), "seed %d", seed)
		for _, crashed := range first.images {
			crashes[crashed.takenIn]++
		}
	}
	t.Logf("crashes by phase: %v", crashes)
	for _, phase := range []loadPhase{beforeTakeOver, duringLoad, afterTakeOver} {
		require.Positive(t, crashes[phase], "phase %d", phase)
	}
}
