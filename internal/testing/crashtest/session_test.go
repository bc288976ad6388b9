package crashtest

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
	"github.com/hybridfs/hybridfs/internal/volume"
)

// image is a machine at rest, and what may be expected of it.
type image struct {
	machine *fake.Machine
	model   *model
	history []string
	// revoked lists the logs that were declared out of date, in a place that no crash touches.
	revoked []string
	aside   []*asideFile
	// settled says that nothing on the machine is unsynced, as after a power cut.
	settled bool
	// needsCache says that the model expects data that only the cache may have.
	needsCache bool
	// losesBlocks says that backing may still count blocks which a failed sync has dropped. They go at the next power cut.
	losesBlocks bool
	crashes     int // how many led up to it
	// takenIn is the phase that the last crash interrupted.
	takenIn loadPhase
}

func (s setup) blankImage() image {
	return image{machine: fake.New(s.backing), model: newModel(), settled: true}
}

// session is one mount of an image, which it consumes.
type session struct {
	setup
	volume *volume.Volume
	// odds is the chance of taking a crash image at each opportunity.
	odds float64
	// meddled says that someone else has changed backing.
	meddled bool
	// faulty says that device calls are made to fail.
	faulty bool

	mu sync.Mutex // guards the rest; never held across a call to the volume
	image
	dice   *rand.Rand
	images []image
	// failedSyncs counts the syncs of backing that met a fault.
	failedSyncs int
	// phase is how far loading behind the mount has come.
	phase loadPhase
	// away is a copy of the image, mounted without its backing, or nil.
	away *volume.Volume
}

func newSession(s setup, from image, seed uint64, odds float64) *session {
	ses := &session{setup: s, image: from, odds: odds, dice: rand.New(rand.NewPCG(seed, 3))}
	ses.needsCache = from.needsCache || s.cache.WritePolicy == blockcache.Persist || !s.promises()
	from.machine.SetHook(ses.onCall)
	return ses
}

// note adds a line, unless it is empty, to the history, and changes the model in the same instant.
func (s *session) note(line string, change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if line != "" {
		s.history = append(s.history, line)
	}
	if change != nil {
		change()
	}
}

func describeCall(c fake.Call) string {
	text := fmt.Sprintf("%s %s %s", c.Device, c.Op, c.Name)
	if c.Device == fake.Flash && c.Length > 0 {
		return fmt.Sprintf("%spage %d+%d", text, c.Off/blockSize, c.Length/blockSize)
	}
	if c.Off != 0 || c.Length != 0 {
		return fmt.Sprintf("%s %d+%d", text, c.Off, c.Length)
	}
	return text
}

func (s *session) onCall(c fake.Call) error {
	if c.Effect == fake.Reads {
		return nil
	}
	s.maybeCrash("in the middle", c.Late())
	if c.Effect == fake.Syncs { // the most is at stake just before a sync
		s.maybeCrash("in the middle", nil)
	}
	if s.trace {
		s.note("        "+describeCall(c), nil)
	}
	return nil
}

// maybeCrash may take an image. The call under way, unless nil, may still land on it hours later.
func (s *session) maybeCrash(when string, underWay *fake.LateCall) {
	s.mu.Lock()
	defer s.mu.Unlock()
	odds := s.phase.scale(s.odds)
	if s.crashes == 0 && s.volume == nil {
		odds /= 4 // formatting is the same in every workload
	}
	if s.dice.Float64() >= odds {
		return
	}
	next := image{
		model: s.model.clone(), revoked: slices.Clip(s.revoked), aside: slices.Clip(s.aside),
		needsCache: s.needsCache, losesBlocks: s.losesBlocks, crashes: s.crashes + 1, takenIn: s.phase,
	}
	how := "KILL -9"
	if s.dice.IntN(5) == 0 {
		next.machine = s.machine.Kill()
	} else {
		next.machine, next.settled, how = s.machine.PowerCut(s.dice.Uint64()), true, "POWER CUT"
	}
	if underWay != nil && (!next.settled || s.backing.Personality.Remote()) && s.dice.IntN(2) == 0 {
		_ = next.machine.Land(underWay, 3*time.Hour) // nobody is left to hear the answer
		when += " of a call that lands late"
	}
	if s.backing.Personality == fake.NFS {
		if err := removeSillyNames(next.machine.Outsider().Root()); err != nil {
			panic(err)
		}
	}
	if !s.needsCache && s.dice.IntN(6) == 0 {
		next.machine.DeleteCache()
		how += ", CACHE DELETED,"
		if s.crashes > 0 {
			// Recovery may write the same bytes again, and only the cache knows the time to put back.
			next.model.doubtTimes()
		}
	}
	next.history = append(slices.Clip(s.history), how+" "+when)
	s.images = append(s.images, next)
}

func (s *session) mount() error {
	s.note("mount", nil)
	if err := s.checkSettledMark(); err != nil {
		return err
	}
	if s.exclusive && s.crashes > 0 && !s.meddled && s.dice.IntN(2) == 0 {
		var err error
		if s.away, err = s.openDetached(s.machine.Kill()); err != nil {
			return fmt.Errorf("mount without backing: %w", err)
		}
	}
	opts := s.options(s.machine)
	opts.SetAside, opts.Revocations = s.setAside, s
	v, err := volume.Open(opts)
	if errors.Is(err, volume.ErrUnrecognised) && (s.asideAllowed || s.meddled) {
		// If all that we knew has changed, only the user can say that this is the same disk.
		s.note("refused, so adopt", nil)
		opts.Adopt = true
		v, err = volume.Open(opts)
	}
	if err != nil {
		return fmt.Errorf("mount: %w", err)
	}
	v.Serve(volume.Kernel{KeepsCopies: s.kernelTimes, ReportsOpens: s.reportsOpens()})
	s.note("", func() { s.volume = v })
	s.watchLoading()
	return nil
}

// checkSettledMark tests what a large cache relies on when it loads behind the mount.
func (s *session) checkSettledMark() error {
	store := s.machine.Kill().Store()
	if glance, _ := blockcache.Peek(store, s.cache.Policy); !glance.Settled {
		return nil
	}
	report, err := volume.Check(store)
	if err == nil && len(report.Dirty) > 0 {
		return fmt.Errorf("the cache is marked as settled, but owes %v", report.Dirty)
	}
	return err
}

func (s *session) Revoke(token string) error {
	s.note("        the log is revoked", func() { s.revoked = append(s.revoked, token) })
	return nil
}

func (s *session) Reinstate(token string) error {
	s.note("        the log is reinstated", func() {
		s.revoked = slices.DeleteFunc(slices.Clone(s.revoked), func(t string) bool { return t == token })
	})
	return nil
}

func (s *session) Revoked(token string) bool { return slices.Contains(s.revoked, token) }

// inspect judges what the mount shows after a crash, and makes that the present.
func (s *session) inspect() error {
	s.note("read everything", nil)
	found, err := s.rounded(observeVolume(s.volume))
	if err == nil {
		err = cmp.Or(s.judgeCrash(found), s.judgeTree())
	}
	if err == nil && s.away != nil {
		err = s.judgeAway(s.away, found)
	}
	if err != nil {
		return fmt.Errorf("after recovery: %w", err)
	}
	s.note("", func() {
		s.model.adopt(found)
		// What a mount has shown of a disk at rest, a second crash must not take back.
		// The loss of the cache may, so half of the sessions test the one and half the other.
		if s.settled && s.promises() && s.dice.IntN(2) == 0 {
			s.model.promiseAll()
			s.needsCache = s.needsCache || s.crashes > 0
		}
	})
	return nil
}

// unmount leaves backing synced and complete, or fails.
func (s *session) unmount() error {
	s.note("unmount", nil)
	if err := s.volume.Close(func(int64) {}); err != nil {
		return fmt.Errorf("unmount: %w", err)
	}
	return nil
}

// audit judges the machine after an unmount, as a power cut at that moment would leave it.
func (s *session) audit(judge func(tree) error) error {
	if n := s.machine.OpenHandles(); n > 0 {
		return fmt.Errorf("%d backing handles are open after the unmount", n)
	}
	rest := s.machine.PowerCut(0)
	found, err := s.rounded(observeBacking(rest))
	if err == nil {
		err = judge(found)
	}
	if err != nil {
		return fmt.Errorf("in backing after the unmount: %w", err)
	}
	return checkCache(rest)
}

func checkCache(m *fake.Machine) error {
	report, err := volume.Check(m.Store())
	if err != nil {
		return fmt.Errorf("check: %w", err)
	}
	if len(report.Problems) > 0 {
		return fmt.Errorf("check: %v", report.Problems)
	}
	return nil
}

// run performs the steps up to the first that fails, and puts the history before its error.
func (s *session) run(steps ...func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("panic: %v\n%s", p, debug.Stack())
		}
		if err != nil {
			err = s.explain(err)
		}
	}()
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func (s *session) explain(err error) error {
	const mostLines = 60
	s.mu.Lock()
	defer s.mu.Unlock()
	lines := s.history
	if !s.trace && len(lines) > mostLines {
		lines = append([]string{"..."}, lines[len(lines)-mostLines:]...)
	}
	for _, f := range s.aside {
		err = errors.Join(err, fmt.Errorf("(%q was set aside)", f.path))
	}
	return fmt.Errorf("  %s\nFAILED: %w", strings.Join(lines, "\n  "), err)
}
