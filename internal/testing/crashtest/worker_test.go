package crashtest

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"time"

	"github.com/hybridfs/hybridfs/internal/volume"
)

var caller = volume.Caller{UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}

type reference struct {
	node  *volume.Node
	count uint64
	// lostName is set if a name was removed while it was open. NFS keeps that one too, hidden.
	lostName bool
}

// worker is an application together with the kernel: it works below one
// directory, and holds references to the files that it has looked up.
type worker struct {
	*session
	rng  *rand.Rand
	home tag
	held map[tag]reference
	// recent is the file last used. Real programs, and most bugs, come back to it.
	recent tag
}

func (s *session) newWorker(home tag, seed uint64) *worker {
	return &worker{session: s, rng: rand.New(rand.NewPCG(seed, 2)), home: home, held: map[tag]reference{}}
}

func (w *worker) entries() []place {
	return w.model.placesWhere(func(p place, _ tag) bool { return w.home == rootTag || w.model.within(p.dir, w.home) })
}

// anyPlace picks from so few names that they are reused all the time.
func (w *worker) anyPlace() place {
	dirs := []tag{w.home, w.home}
	for _, p := range w.entries() {
		if t := w.model.at(p); w.model.files[t].kind == directory {
			dirs = append(dirs, t)
		}
	}
	return place{oneOf(w.rng, dirs...), oneOf(w.rng, "a", "b", "c", "d")}
}

func (w *worker) anyEntry() (place, tag) {
	entries := w.entries()
	if len(entries) == 0 {
		return place{w.home, "a"}, noFile
	}
	if names := w.model.namesOf(w.recent); len(names) > 0 && w.rng.IntN(3) == 0 {
		entries = names
	}
	p := oneOf(w.rng, entries...)
	return p, w.model.at(p)
}

// anyFile picks a regular file, which may be one that is unlinked but still open.
func (w *worker) anyFile() (t tag, size int) {
	if _, open := w.held[w.recent]; open && w.rng.IntN(2) == 0 {
		t = w.recent
	} else {
		_, t = w.anyEntry()
	}
	if w.model.files[t].kind != regular {
		return noFile, 0
	}
	w.recent = t
	return t, len(w.model.files[t].now().data)
}

func (w *worker) node(t tag) *volume.Node {
	if t == rootTag {
		return w.volume.Root()
	}
	return w.held[t].node
}

func (w *worker) opens(t tag) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.reportsOpens() && w.model.files[t].kind == regular
}

func (w *worker) hold(t tag, node *volume.Node) {
	if w.held[t].node != node {
		w.forget(t)
		// For as long as the worker holds a file, it has it open.
		if w.opens(t) {
			if err := w.volume.Opened(node); err != nil {
				panic(err)
			}
		}
	}
	w.held[t] = reference{node, w.held[t].count + 1, w.held[t].lostName}
}

func (w *worker) forget(t tag) {
	if ref, ok := w.held[t]; ok {
		if w.opens(t) {
			w.volume.Closed(ref.node)
		}
		w.volume.Forget(ref.node, ref.count)
		delete(w.held, t)
	}
}

func (w *worker) forgetAll() {
	for _, t := range slices.Backward(slices.Sorted(maps.Keys(w.held))) {
		w.forget(t)
	}
}

// lookUp makes sure that the worker holds a file.
func (w *worker) lookUp(t tag) error {
	if t == noFile || w.node(t) != nil {
		return nil
	}
	w.mu.Lock()
	p := oneOf(w.rng, w.model.namesOf(t)...)
	w.mu.Unlock()
	if err := w.lookUp(p.dir); err != nil {
		return err
	}
	node, attr, err := w.volume.Lookup(w.node(p.dir), p.name)
	if err != nil {
		return err
	}
	w.hold(t, node)
	if found := tagOf(attr.Attr); found != t {
		return mismatch{error: fmt.Errorf("%v is %v, not %v", p, found, t)}
	}
	return nil
}

func (w *worker) idle(pause time.Duration) error {
	w.machine.Advance(pause)
	if !w.cache.Manual {
		time.Sleep(100 * time.Microsecond) // only gives the background work a turn
		return nil
	}
	return exceptPassThrough(w.volume.Step())
}

func (w *worker) plan() *operation {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.phase == beforeTakeOver && w.cache.Manual && w.rng.IntN(w.loadPace) == 0 {
		return &operation{text: "load one stage", run: w.stepLoad}
	}
	total := 0
	for _, weight := range w.weights {
		total += weight
	}
	for range 100 {
		kind, lot := 0, w.rng.IntN(total)
		for ; lot >= w.weights[kind]; kind++ {
			lot -= w.weights[kind]
		}
		if op := operationKinds[kind].plan(w); op != nil {
			return op
		}
	}
	return w.planStep()
}

// attempt is a stage of an operation. It is all that the error sweep replaces.
type attempt func(op *operation, stage func() error) error

func noRetry(_ *operation, stage func() error) error { return stage() }

func (w *worker) perform(op *operation, try attempt) error {
	for _, t := range op.needs {
		if err := try(nil, func() error { return w.lookUp(t) }); err != nil {
			return fmt.Errorf("look up %v to %s: %w", t, op.text, err)
		}
	}
	w.note(op.text, op.enter)
	if err := try(op, op.run); err != nil {
		return fmt.Errorf("%s: %w", op.text, err)
	}
	w.watchLoading()
	if t := op.changes; t != noFile {
		if err := try(nil, func() error { return w.learnMtime(t, op.keepsMtime) }); err != nil {
			return fmt.Errorf("stat after %s: %w", op.text, err)
		}
	}
	if op.promise != nil && w.promises() {
		w.note("", op.promise)
	}
	w.maybeCrash("after it returned", nil)
	return nil
}

func (w *worker) learnMtime(t tag, kept bool) error {
	if err := w.lookUp(t); err != nil {
		return err
	}
	attr, err := w.volume.GetAttr(w.node(t))
	if err != nil {
		return err
	}
	attr.Mtime = w.backing.StoredTime(attr.Mtime)
	w.mu.Lock()
	defer w.mu.Unlock()
	if f := w.model.files[t]; f.kind == regular && (kept || !f.now().stamped) && f.now().mtime != attr.Mtime {
		return mismatch{fmt.Errorf("%v has mtime %v, not %v", t, attr.Mtime, f.now().mtime), t}
	}
	w.model.acknowledge(t, attr.Mtime)
	return nil
}

func (w *worker) work(ops int) error {
	for range ops {
		if err := w.perform(w.plan(), noRetry); err != nil {
			return err
		}
	}
	return nil
}
