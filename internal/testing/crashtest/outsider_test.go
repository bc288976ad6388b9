package crashtest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"testing"
	"time"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/volume"
)

// TestOutsidersKeepTheirChanges has someone rewrite or replace a file directly in
// backing, between a crash and the next mount. Their version must stand, unmixed,
// and what was promised of ours must be set aside.
func TestOutsidersKeepTheirChanges(t *testing.T) {
	forEachSeed(t, crashStates(t)/5+1, "crash states", func(s setup) (int, error) {
		first := newSession(s, s.blankImage(), s.seed, min(0.2, 5/float64(s.ops)))
		if err := first.live(s.ops); err != nil {
			return 0, err
		}
		rng, count := rand.New(rand.NewPCG(s.seed, 5)), 0
		for _, crashed := range first.images {
			o := outsider{session: newSession(s, crashed, rng.Uint64(), 0)}
			if !o.choose() {
				continue
			}
			if err := o.run(o.meddle, o.mount, o.judgeMount, o.unmount, func() error { return o.audit(o.judge) }, o.judgeAside); err != nil {
				return count, err
			}
			count++
		}
		return count, nil
	})
}

type noCopies struct{}

func (noCopies) Name(volume.Name)   {}
func (noCopies) Node(volume.NodeID) {}

type outsider struct {
	*session
	victim tag
	before *seenFile // the victim in backing, as the crash left it
	theirs tag       // the victim, unless it was replaced
	text   []byte
	// remade says that recovery put the replaced victim under a name of its own.
	remade bool
}

func (o *outsider) choose() bool {
	found, err := observeBacking(o.machine)
	var candidates []tag
	for _, t := range slices.Sorted(maps.Keys(found.files)) {
		if f := o.model.files[t]; f.kind == regular && !f.doomed && f.mostLinks == 1 {
			candidates = append(candidates, t)
		}
	}
	if err != nil || len(candidates) == 0 || !o.model.canCreate() {
		return false
	}
	o.victim = oneOf(o.dice, candidates...)
	o.before = found.files[o.victim]
	return true
}

func (o *outsider) meddle() error {
	// An edit that keeps the size and the mtime goes unseen, so where times are coarse it must wait for the next step.
	if now := (hdd.Time{Nsec: 1}); o.backing.StoredTime(now) != now {
		o.machine.Advance(2 * time.Second)
	}
	o.meddled = true
	name := o.before.paths[0][1:]
	// An empty file has nothing to lose, and recovery may take it for one that it made itself.
	size := max(oneOf(o.dice, len(o.before.data), o.dice.IntN(3*blockSize)), 1)
	o.text = bytes.Repeat([]byte("theirs "), size)[:size]
	// A lone byte that equals our first is what our own write leaves if it is cut short.
	for size == 1 && possibleByte(o.model.files[o.victim].versions, 0, o.text[0]) {
		o.text[0]++
	}
	o.theirs = o.victim
	if o.dice.IntN(2) == 0 {
		o.note(fmt.Sprintf("an outsider rewrites %s (%v) with %d bytes", name, o.victim, len(o.text)), nil)
		return o.machine.WriteFile(name, o.text)
	}
	o.theirs = o.model.reserve()
	o.note(fmt.Sprintf("an outsider replaces %s (%v) with %v of %d bytes", name, o.victim, o.theirs, len(o.text)), nil)
	dir, err := o.machine.OpenPath(path.Dir(name), hdd.ForRead)
	if err != nil {
		return err
	}
	// Unlinking first makes the new file take the old one's inode number.
	unlinkErr := dir.Unlink(path.Base(name))
	return errors.Join(unlinkErr, dir.Mknod(path.Base(name), regular|uint32(o.theirs), 0), o.machine.WriteFile(name, o.text), dir.Close())
}

// judgeMount has an exclusive mount refreshed first, since the user's word was wrong. Half of them are not looked at.
func (o *outsider) judgeMount() error {
	if o.exclusive && o.dice.IntN(2) == 0 {
		return nil
	} else if o.exclusive {
		o.note("refresh", nil)
		if err := o.volume.Refresh(context.Background(), o.volume.Root(), noCopies{}); err != nil {
			return err
		}
	}
	found, err := o.rounded(observeVolume(o.volume))
	if err == nil {
		err = o.judge(found)
	}
	if err != nil {
		return fmt.Errorf("after recovery: %w", err)
	}
	return nil
}

func (o *outsider) judge(found tree) error {
	theirs := found.files[o.theirs]
	if theirs == nil {
		return fmt.Errorf("the outsider's file %v is gone", o.theirs)
	}
	if err := judgeBytes(theirs.data, []version{{data: o.text}}); err != nil {
		return fmt.Errorf("the outsider's file %v %w", o.theirs, err)
	}
	o.remade = o.theirs != o.victim && found.files[o.victim] != nil
	for t, seen := range found.files {
		if t == o.theirs {
			continue
		}
		if err := o.model.files[t].judge(seen, 0); err != nil {
			return fmt.Errorf("%v at %q %w", t, seen.paths, err)
		}
	}
	return nil
}

// judgeAside looks for the promised bytes that backing lacked. The rest were the outsider's to destroy.
func (o *outsider) judgeAside() error {
	if o.theirs == o.victim && len(o.aside) > 1 {
		return fmt.Errorf("%d files were set aside for one conflict", len(o.aside))
	}
	ours := o.model.files[o.victim]
	var owed []int
	for i := range ours.versions[0].data {
		// A zero may be a hole, which needs no saving.
		if !possibleByte(ours.versions, i, byteAt(o.before.data, i)) && !possibleByte(ours.versions, i, 0) {
			owed = append(owed, i)
		}
	}
	saves := func(f *asideFile) bool {
		return !slices.ContainsFunc(owed, func(i int) bool { return !possibleByte(ours.versions, i, byteAt(f.synced, i)) })
	}
	if len(owed) > 0 && !o.remade && !slices.ContainsFunc(o.aside, saves) {
		return fmt.Errorf("%d promised bytes of %v, from byte %d, are neither in backing nor set aside", len(owed), o.victim, owed[0])
	}
	return nil
}
