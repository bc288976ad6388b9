// Package ledger runs concurrent writers that note what fsync has acknowledged,
// and holds a directory to those notes after a crash. The notes are in the
// caller's memory, which the crash does not touch.
//
// A Ledger belongs to one goroutine. Each writer has a directory to itself, and
// between Begin and Wait a goroutine too.
package ledger

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"
)

// Config chooses the writers.
type Config struct {
	Seed uint64
	// SQLite adds two databases, driven through the sqlite3 command.
	SQLite bool
	// BareRenames lets a file replace another without an fsync before the rename.
	BareRenames bool
	// Pause is how long a writer rests between steps.
	Pause time.Duration
}

// writer is one way of using files, with its account of what it was promised.
type writer interface {
	// prepare creates the first files, durably.
	prepare(dir string) error
	// run writes until the shift is over.
	run(dir string, s *shift) error
	// verify checks what a crash left, and takes it as the state to go on from.
	verify(dir string) error
}

// Ledger is a set of writers and their accounts.
type Ledger struct {
	config  Config
	rand    *rand.Rand
	writers []writer
}

// New creates the writers' files in root.
func New(root string, config Config) (*Ledger, error) {
	l := &Ledger{config: config, rand: rand.New(rand.NewPCG(config.Seed, 0))}
	l.writers = []writer{
		newOverwriter(1, 64), newOverwriter(2, 3072), &appender{}, &mailer{}, &mailer{next: 1 << 20},
		&replacer{bare: config.BareRenames}, &mover{},
	}
	if config.SQLite {
		l.writers = append(l.writers, &database{journal: "wal"}, &database{journal: "delete"})
	}
	for i, w := range l.writers {
		dir := writerDir(root, i)
		if err := os.Mkdir(dir, 0o755); err != nil {
			return nil, err
		}
		if err := errors.Join(w.prepare(dir), syncPath(dir)); err != nil {
			return nil, err
		}
	}
	return l, syncPath(root)
}

func writerDir(root string, i int) string { return filepath.Join(root, fmt.Sprint("writer", i)) }

// Verify checks that root holds all that was acknowledged, and nothing that
// was never written or is known to be gone.
func (l *Ledger) Verify(root string) error {
	var errs []error
	for i, w := range l.writers {
		if err := w.verify(writerDir(root, i)); err != nil {
			errs = append(errs, fmt.Errorf("writer%d (%T): %w", i, w, err))
		}
	}
	return errors.Join(errs...)
}

// Round is the time from one start of the writers to the next crash.
type Round struct {
	sealed   atomic.Bool
	promises atomic.Int64
	failed   atomic.Bool
	running  sync.WaitGroup
	errs     []error // one slot for each writer
}

// Begin starts a random choice of writers. Were it always all of them, the
// syncs of one would hide those that are missing for another.
func (l *Ledger) Begin(root string) *Round {
	r := &Round{errs: make([]error, len(l.writers))}
	for _, i := range l.rand.Perm(len(l.writers))[:2+l.rand.IntN(len(l.writers)-1)] {
		s := &shift{Rand: rand.New(rand.NewPCG(l.rand.Uint64(), 0)), round: r, pause: l.config.Pause}
		r.running.Go(func() {
			if err := l.writers[i].run(writerDir(root, i), s); err != nil && !r.sealed.Load() {
				r.errs[i] = fmt.Errorf("writer%d (%T): %w", i, l.writers[i], err)
				r.failed.Store(true)
			}
		})
	}
	return r
}

// Promises counts the acknowledgements so far.
func (r *Round) Promises() int { return int(r.promises.Load()) }

// Failed reports whether a writer has given up.
func (r *Round) Failed() bool { return r.failed.Load() }

// Seal ends the round: later acknowledgements and errors do not count.
func (r *Round) Seal() { r.sealed.Store(true) }

// Wait waits for the writers of a sealed round, and returns the errors that they met before the seal.
func (r *Round) Wait() error {
	r.running.Wait()
	return errors.Join(r.errs...)
}

// shift is one writer's part in a round.
type shift struct {
	*rand.Rand
	round *Round
	pause time.Duration
}

func (s *shift) repeat(step func() error) error {
	for !s.round.sealed.Load() {
		if err := step(); err != nil {
			return err
		}
		time.Sleep(s.pause)
	}
	return nil
}

// promised takes the result of a barrier, and calls note if it was a promise.
func (s *shift) promised(err error, note func()) error {
	if err == nil && !s.round.sealed.Load() {
		s.round.promises.Add(1)
		note()
	}
	return err
}

func (s *shift) oneIn(n int) bool { return s.IntN(n) == 0 }
