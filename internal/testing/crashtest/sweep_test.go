package crashtest

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/hybridfs/hybridfs/internal/testing/fake"
	"github.com/hybridfs/hybridfs/internal/volume"
)

const (
	sweepOps = 25
	// patience is how long a run may take before it counts as hung. A run takes milliseconds.
	patience = time.Minute
)

var faults = []error{
	syscall.EIO, syscall.ENOSPC, syscall.EDQUOT, syscall.EROFS, syscall.ESTALE,
	fake.Short{Errno: syscall.ENOSPC}, fake.Short{Errno: syscall.EIO},
}

// TestErrorSweep fails each device call of a workload in turn: that call alone, and
// then also the calls on its device that follow. Every promise must still hold,
// and an application that saw no error, or tried again, must get the right data.
func TestErrorSweep(t *testing.T) {
	forEachSeed(t, sweepRuns(t), "failed calls", func(s setup) (int, error) {
		s.ops = min(s.ops, sweepOps)
		return sweep(s, s.blankImage, 1, 1)
	})
}

func sweepRuns(t *testing.T) int { return envNumber(t, "HYBRIDFS_SWEEP_RUNS", 400) }

// sweep fails the calls from the first on, stride apart, each on a new image. It returns how many runs met their fault.
func sweep(s setup, start func() image, first, stride int) (runs int, err error) {
	for n := first; ; n += stride {
		for _, length := range []int{1, 30} {
			f := &failure{first: n, left: length, err: faults[(n+length+int(s.seed))%len(faults)]}
			if err := withPatience(func() error { return f.run(s, start()) }); err != nil {
				return runs, fmt.Errorf("failing %d calls from call %d with %q:\n%w", length, n, f.err.Error(), err)
			}
			if f.device == "" { // the workload has fewer calls than that
				return runs, nil
			}
			runs++
		}
	}
}

func withPatience(run func() error) error {
	result := make(chan error, 1)
	go func() { result <- run() }()
	select {
	case err := <-result:
		return err
	case <-time.After(patience):
		stacks := make([]byte, 1<<20)
		return fmt.Errorf("hung:\n%s", stacks[:runtime.Stack(stacks, true)])
	}
}

// failure is one run of the sweep.
type failure struct {
	*worker
	first, left int
	err         error
	device      fake.Device // set once the fault has fired

	// direct holds the files that were written or fallocated straight on backing since their last
	// fsync that promised anything. As on any Linux file system, a failed sync may lose such writes for good.
	direct  map[tag]bool
	writing tag
	// cut holds the files that were truncated straight on backing. A failed sync is reported for them too, but excuses no byte.
	cut map[tag]bool
	// pagesForgotten says that the sync of a file has failed, and not only that of a directory.
	pagesForgotten bool
	// lostPages stays set when the application has made up for that.
	lostPages bool
	// logFailed says that flash has refused a write or a sync. unreadSince counts the reads that it has refused since.
	logFailed   bool
	unreadSince int
}

// errGaveUp ends a workload whose application has been told of an error that trying again does not cure.
var errGaveUp = errors.New("gave up")

// errWriteAgain ends an operation that changed nothing, and told the application that direct writes may be lost.
var errWriteAgain = errors.New("writes may be lost")

func (f *failure) onCall(c fake.Call) error {
	_ = f.session.onCall(c) // it only watches
	f.mu.Lock()
	defer f.mu.Unlock()
	if c.Device == fake.Backing && (c.Op == "WriteAt" || c.Op == "Allocate") && f.writing != noFile {
		f.direct[f.writing] = true
	}
	if c.Device == fake.Backing && c.Op == "Truncate" && f.writing != noFile {
		f.cut[f.writing] = true
	}
	if c.N == f.first {
		f.device, f.odds = c.Device, 0.02
	}
	if c.Device != f.device || f.left == 0 {
		return nil
	}
	f.left--
	if c.Device == fake.Backing && c.Effect == fake.Syncs {
		f.failedSyncs++
		f.pagesForgotten = f.pagesForgotten || !c.Directory
		f.lostPages = f.lostPages || f.pagesForgotten
		f.losesBlocks = f.losesBlocks || !c.Directory
	}
	if c.Device == fake.Flash && c.Op != "ReadAt" {
		f.logFailed = true
	} else if c.Device == fake.Flash && f.logFailed {
		f.unreadSince++
	}
	f.history = append(f.history, "        FAULT in "+describeCall(c))
	return f.err
}

func (f *failure) run(s setup, from image) error {
	ses := newSession(s, from, s.seed<<16+uint64(f.first), 0)
	f.worker, f.direct, f.cut = ses.newWorker(rootTag, s.seed), map[tag]bool{}, map[tag]bool{}
	ses.faulty = true
	ses.machine.SetHook(f.onCall)
	if err := ses.run(f.endure); err != nil {
		return err
	}
	// The SSD also counts as failed once reclaim cannot read a dirty block.
	unreadable := f.device == fake.Flash && f.volume != nil && f.phase == loadedFirst && f.volume.Stats().Failure != nil
	ses.odds, s.asideAllowed = math.Inf(1), f.logFailed || unreadable
	ses.maybeCrash("at the end", nil)
	_, err := recoverAll(s, ses.images, rand.New(rand.NewPCG(s.seed, uint64(f.first))))
	return err
}

// excuse returns nil for an error that the fault can explain.
func (f *failure) excuse(err error) error {
	if f.device == "" || errors.As(err, new(mismatch)) {
		return err
	}
	f.note("        the application sees: "+err.Error(), nil)
	return nil
}

func (f *failure) endure() error {
	if err := f.retry(nil, f.mount); err != nil {
		return fmt.Errorf("the fault is over, yet: %w", err)
	}
	var workErr error
	for i := 0; i < f.ops && workErr == nil; i++ {
		if op := f.plan(); op.waits && f.pagesForgotten && len(f.direct) > 0 {
			workErr = f.writeAgain()
		} else if workErr = f.perform(f.unlessStranded(op), f.retry); errors.Is(workErr, errWriteAgain) {
			workErr = f.writeAgain()
		}
	}
	if workErr != nil && !errors.Is(workErr, errGaveUp) {
		return workErr
	}
	judge := f.model.judgePresent
	if workErr != nil {
		judge = f.model.judgeCrash
	}
	unmountErr := f.unmount()
	if err := f.nothingSetAside(); err != nil {
		return err
	}
	if unmountErr == nil {
		return f.audit(judge)
	}
	if n := f.machine.OpenHandles(); n > 0 {
		return fmt.Errorf("%d backing handles are open after: %w", n, unmountErr)
	}
	return errors.Join(f.excuse(unmountErr), checkCache(f.machine.Kill()))
}

// unlessStranded leaves a file out of a wait's promise if blocks could meanwhile be neither committed nor read
// for write-back, and the mount names it as at risk. What barriers have promised still holds.
func (f *failure) unlessStranded(op *operation) *operation {
	if !op.waits {
		return op
	}
	before, wait := f.unreadSince, op.run
	var atRisk []string
	op.run = func() error {
		defer func() { atRisk = f.volume.Stats().AtRisk }()
		return wait()
	}
	op.promise = func() {
		stranded := map[tag]bool{}
		for _, path := range atRisk {
			stranded[f.model.resolve(path)] = f.unreadSince != before
		}
		f.promiseBytesBut(stranded)
	}
	return op
}

// retry is an application that, told of an error, waits for the fault to pass and tries once more.
func (f *failure) retry(op *operation, stage func() error) error {
	onLoss := errWriteAgain
	if op == nil || op.onNames {
		onLoss = errGaveUp
	}
	if op == nil {
		op = new(operation)
	}
	f.writing = op.changes
	defer func() { f.writing = noFile }()
	err := stage()
	if err == nil {
		if f.promises() {
			delete(f.direct, op.syncs)
		}
		return nil
	}
	if wrong := new(mismatch); errors.As(err, wrong) && f.pagesForgotten && f.direct[wrong.file] {
		if f.volume.Sync(f.node(wrong.file)) != nil {
			return onLoss
		}
	}
	if err := f.excuse(err); err != nil {
		return err
	}
	f.left = 0
	f.machine.Advance(2 * time.Second)
	if f.pagesForgotten && op.changes == noFile && len(f.direct) > 0 {
		return onLoss
	}
	if op.onNames {
		if found, err := observeVolume(f.volume); err == nil && f.model.judgeNames(found) == nil {
			return nil
		}
	}
	if err = stage(); f.pagesForgotten && errors.Is(err, volume.ErrLostWrites) {
		f.takeReportsOfCuts()
		err = stage()
	}
	if err != nil {
		if f.phase != loadedFirst && f.lostPages && errors.Is(err, f.volume.Stats().Failure) {
			return errGaveUp // once backing has lost writes, the cache does not take over
		}
		if f.volume == nil || f.device == fake.Backing || errors.As(err, new(mismatch)) {
			return fmt.Errorf("the fault is over, yet: %w", err)
		}
		return errGaveUp // an SSD that has failed may stay retired
	}
	return nil
}

func (f *failure) takeReportsOfCuts() {
	for _, t := range slices.Sorted(maps.Keys(f.cut)) {
		if (f.node(t) != nil || len(f.model.namesOf(t)) > 0) && f.lookUp(t) == nil {
			f.acceptLoss(t)
		}
	}
}

// acceptLoss is the user who has heard of a file's lost writes.
func (f *failure) acceptLoss(t tag) {
	_, _ = f.volume.AcceptBacking(f.volume.Path(f.node(t))) // only the commit that follows can fail
}

// writeAgain overwrites the files that may have lost writes, once the fault has passed. All promises then hold again.
func (f *failure) writeAgain() error {
	f.left, f.pagesForgotten = 0, false
	for _, t := range slices.Sorted(maps.Keys(f.direct)) {
		if f.node(t) == nil && len(f.model.namesOf(t)) == 0 {
			continue
		}
		if err := f.lookUp(t); err != nil {
			return err
		}
		_ = f.volume.Sync(f.node(t)) // takes the report of the loss, if that is still to come
		if size := len(f.model.files[t].now().data); size > 0 {
			if err := f.perform(f.worker.writing(t, 0, size, size), noRetry); err != nil {
				return err
			}
		}
	}
	return nil
}
