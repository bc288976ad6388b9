package crashtest

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
)

// laterOps is the length of a workload that follows a recovery.
const laterOps = 12

func crashStates(t *testing.T) int { return envNumber(t, "HYBRIDFS_CRASH_STATES", 1000) }

func TestCrashesKeepEveryPromise(t *testing.T) {
	forEachSeed(t, crashStates(t), "crash states", func(s setup) (int, error) {
		first := newSession(s, s.blankImage(), s.seed, min(0.3, 8/float64(s.ops)))
		if err := first.live(s.ops); err != nil {
			return 0, err
		}
		return recoverAll(s, first.images, rand.New(rand.NewPCG(s.seed, 4)))
	})
}

// live mounts, judges, works, unmounts, and judges again.
func (s *session) live(ops int) error {
	return s.run(
		s.mount,
		s.inspect,
		func() error {
			w := s.newWorker(rootTag, s.dice.Uint64())
			if err := w.work(ops); err != nil {
				return err
			}
			return w.judgeTakeOver()
		},
		s.unmount,
		s.nothingSetAside,
		func() error { return s.audit(s.model.judgePresent) },
	)
}

// drain does what the recover command does: it unmounts without having looked at anything.
func (s *session) drain() error {
	return s.run(s.mount, s.unmount, s.nothingSetAside, func() error { return s.audit(s.judgeCrash) })
}

// recoverAll judges each image, and those that come of crashing it again. It returns how many there were.
func recoverAll(s setup, images []image, rng *rand.Rand) (int, error) {
	const mostCrashes = 3
	s.cache.Manual = true
	count := 0
	for ; len(images) > 0; count++ {
		next := images[0]
		images = images[1:]
		odds, ops := 0.01, 0
		if rng.IntN(12) == 0 {
			odds, ops = 0.15, min(laterOps, s.ops)
		}
		if next.crashes == mostCrashes {
			odds = 0
		}
		settings := s
		if rng.IntN(8) == 0 {
			settings = s.reconfigured(rng)
			next.history = append(slices.Clip(next.history), "new settings: "+settings.String())
		}
		ses := newSession(settings, next, rng.Uint64(), odds)
		var err error
		if rng.IntN(5) == 0 {
			err = ses.drain()
		} else {
			err = ses.live(ops)
		}
		if err != nil {
			return count, err
		}
		images = append(images, ses.images...)
	}
	return count, nil
}

// The order of events is the scheduler's here, so a failure may take several runs to repeat.
func TestCrashesUnderConcurrentWriters(t *testing.T) {
	forEachSeed(t, crashStates(t)/5+1, "crash states", func(s setup) (int, error) {
		return crashTogether(s, s.blankImage())
	})
}

func crashTogether(s setup, from image) (int, error) {
	s.cache.Manual = false
	first := newSession(s, from, s.seed, min(0.2, 3/float64(s.ops)))
	err := first.run(first.mount, first.workTogether, first.unmount, first.nothingSetAside,
		func() error { return first.audit(first.model.judgePresent) })
	if err != nil {
		return 0, err
	}
	return recoverAll(s, first.images, rand.New(rand.NewPCG(s.seed, 4)))
}

// workTogether gives each of several workers a directory of its own, and has
// one more write to a file while they all sync it.
func (s *session) workTogether() error {
	const workers = 3
	writer := s.newWorker(rootTag, s.seed)
	made := func(name string, kind uint32, call maker) (tag, error) {
		op := writer.making("make", place{rootTag, name}, kind, call)
		return op.changes, writer.perform(op, noRetry)
	}
	shared, err := made("shared", regular, s.volume.Create)
	jobs := []func() error{func() error { return writer.scribble(shared) }}
	for i := range workers {
		home, mkdirErr := made(string(rune('x'+i)), directory, s.volume.Mkdir)
		err = errors.Join(err, mkdirErr)
		jobs = append(jobs, func() error { return s.newWorker(home, s.seed<<8+uint64(i)).workAndSync(shared) })
	}
	if err != nil {
		return err
	}
	results := make(chan error)
	for _, job := range jobs {
		go func() { results <- job() }()
	}
	for range jobs {
		err = errors.Join(err, <-results)
	}
	return err
}

func (w *worker) scribble(t tag) error {
	for range w.ops / 2 {
		off, length := w.span(0)
		if err := w.perform(w.writing(t, off, length, length), noRetry); err != nil {
			return err
		}
	}
	return nil
}

// workAndSync now and then syncs a file that another worker writes. That covers the writes that had returned.
func (w *worker) workAndSync(shared tag) error {
	const stretch = 4
	for range w.ops/2/stretch + 1 {
		var covered int
		op := w.syncing(shared)
		op.enter = func() { covered = w.model.files[shared].acked }
		op.promise = func() { w.model.promiseVersion(shared, covered); w.model.promiseName(shared) }
		if err := errors.Join(w.work(stretch), w.perform(op, noRetry)); err != nil {
			return err
		}
	}
	return nil
}
