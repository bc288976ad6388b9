package fs

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/internal/volume"
)

const (
	livingPID = iota + 1
	dyingPID
)

// scene is a lobby on a clock that moves only while everything waits.
type scene struct {
	*lobby
	isHung  atomic.Bool
	early   sync.Map // of fuse.Status by request
	visits  uint64
	release chan struct{}
}

// visit is a request whose handler waits for the scene's release.
type visit struct {
	unique           uint64
	started, amended atomic.Bool
	status           chan fuse.Status
}

func inLobby(t *testing.T, test func(t *testing.T, s *scene)) {
	synctest.Test(t, func(t *testing.T) {
		s := &scene{release: make(chan struct{})}
		s.lobby = newLobby(s.isHung.Load)
		s.dying = func(pid uint32) bool { return pid == dyingPID }
		s.send = func(unique uint64, a answer) {
			_, twice := s.early.Swap(unique, a.status)
			assert.False(t, twice)
		}
		test(t, s)
		s.settle()
		assert.Empty(t, s.seats)
		assert.Empty(t, s.abandoned)
		assert.False(t, s.rounding, "an empty lobby runs no timer")
	})
}

func (s *scene) visit(pid uint32, node uint64, c conduct) *visit {
	s.visits++
	v := &visit{unique: s.visits, status: make(chan fuse.Status, 1)}
	go func() {
		v.status <- s.serve(request{unique: v.unique, pid: pid, nodes: [2]uint64{node}, conduct: c}, func() fuse.Status {
			v.started.Store(true)
			<-s.release
			return fuse.OK
		}, func() { v.amended.Store(true) })
	}()
	synctest.Wait()
	return v
}

func (s *scene) settle() {
	time.Sleep((overdueRounds + 2) * roundInterval)
	synctest.Wait()
}

func (s *scene) letGo(v *visit) bool {
	status, _ := s.early.Load(v.unique)
	return status == fuse.EINTR
}

func TestOnlyADyingCallerIsLetGo(t *testing.T) {
	inLobby(t, func(t *testing.T, s *scene) {
		killed := s.visit(dyingPID, 1, 0)
		kept := []*visit{s.visit(livingPID, 1, 0), s.visit(dyingPID, 2, changes|binding), s.visit(dyingPID, 3, changes|ownerless)}
		s.settle()
		assert.True(t, s.letGo(killed))
		assert.False(t, killed.amended.Load())
		close(s.release)
		assert.Equal(t, fuse.EINTR, <-killed.status)
		assert.True(t, killed.amended.Load())
		for _, v := range kept {
			assert.Equal(t, fuse.OK, <-v.status)
			assert.False(t, s.letGo(v) || v.amended.Load())
		}
	})
}

func TestNothingOvertakesAnAbandonedChange(t *testing.T) {
	inLobby(t, func(t *testing.T, s *scene) {
		s.visit(dyingPID, 1, nameChange)
		s.settle()
		behind := []*visit{s.visit(livingPID, 1, follows), s.visit(livingPID, 1, changes|ownerless), s.visit(livingPID, 2, nameChange)}
		for _, v := range behind {
			assert.False(t, v.started.Load())
		}
		assert.True(t, s.visit(livingPID, 1, favoured).started.Load())
		assert.True(t, s.visit(livingPID, 2, changes).started.Load())
		close(s.release)
		for _, v := range behind {
			assert.Equal(t, fuse.OK, <-v.status)
		}
	})
}

func TestABindingChangeWaitsOutAHangBeforeItStarts(t *testing.T) {
	inLobby(t, func(t *testing.T, s *scene) {
		close(s.release)
		s.isHung.Store(true)
		killed, patient := s.visit(dyingPID, 1, changes|binding), s.visit(livingPID, 1, changes|binding)
		s.settle()
		assert.True(t, s.letGo(killed))
		assert.False(t, patient.started.Load())
		s.isHung.Store(false)
		assert.Equal(t, fuse.OK, <-patient.status)
		assert.False(t, killed.started.Load() || killed.amended.Load())
	})
}

func TestAbandonedHandlersDoNotPileUp(t *testing.T) {
	inLobby(t, func(t *testing.T, s *scene) {
		for range maxAbandoned {
			s.visit(dyingPID, 1, 0)
		}
		s.settle()
		killed, patient := s.visit(dyingPID, 1, 0), s.visit(livingPID, 1, 0)
		assert.True(t, s.visit(livingPID, 1, favoured).started.Load())
		s.settle()
		assert.Equal(t, fuse.EINTR, <-killed.status)
		assert.False(t, killed.started.Load() || patient.started.Load())
		close(s.release)
		assert.Equal(t, fuse.OK, <-patient.status)
	})
}

func TestAbandonedLookupsAreGivenBack(t *testing.T) {
	a, id := unmounted(t, "")
	u, root := newUsher(a), fuse.InHeader{NodeId: fuse.FUSE_ROOT_ID, Unique: 1}
	u.lobby.schedule = func() {}
	u.lobby.send = func(uint64, answer) {}
	for _, request := range []func() fuse.Status{
		func() fuse.Status { return u.Lookup(nil, &root, "f", new(fuse.EntryOut)) },
		func() fuse.Status {
			return u.ReadDirPlus(nil, &fuse.ReadIn{InHeader: root}, fuse.NewDirEntryList(make([]byte, 4096), 0))
		},
	} {
		a.gate.Lock() // holds the handler up
		status := make(chan fuse.Status)
		go func() { status <- request() }()
		var waiting *seat
		require.Eventually(t, func() bool {
			for waiting = range u.lobby.overdue() {
				return true
			}
			return false
		}, time.Minute, time.Millisecond)
		u.lobby.answerEarly(waiting, root.Unique, answer{status: fuse.EINTR})
		a.gate.Unlock()
		assert.Equal(t, fuse.EINTR, <-status)
	}
	require.NotNil(t, a.vol.Node(volume.NodeID(id)), "the test still holds one lookup")

	// A forget that has to wait must not hold up the reader that brought it.
	a.gate.Lock()
	u.Forget(id, 1)
	a.gate.Unlock()
	assert.Eventually(t, func() bool { return a.vol.Node(volume.NodeID(id)) == nil }, time.Minute, time.Millisecond)
}

func TestANodeOutlivesItsAbandonedHandlers(t *testing.T) {
	a, id := unmounted(t, "")
	inLobby(t, func(t *testing.T, s *scene) {
		u := &usher{adapter: a, lobby: s.lobby}
		s.visit(dyingPID, id, changes)
		s.settle()
		u.Forget(id, 1)
		s.settle()
		assert.NotNil(t, a.vol.Node(volume.NodeID(id)))
		close(s.release)
		s.settle()
		assert.Nil(t, a.vol.Node(volume.NodeID(id)))
	})
}

func TestAmendingKeepsTheNodeButHoldsNobodyBack(t *testing.T) {
	inLobby(t, func(t *testing.T, s *scene) {
		amended, outlasted := make(chan struct{}), make(chan struct{}, 1)
		go s.serve(request{unique: 100, pid: dyingPID, nodes: [2]uint64{1}, conduct: changes},
			func() fuse.Status { <-s.release; return fuse.OK }, func() { <-amended })
		s.settle()
		behind := s.visit(livingPID, 1, follows)
		go func() { s.outlast(1); outlasted <- struct{}{} }()
		close(s.release)
		assert.Equal(t, fuse.OK, <-behind.status)
		s.settle()
		assert.Empty(t, outlasted)
		close(amended)
		<-outlasted
	})
}

func TestTheUsherAllocatesNothingForARead(t *testing.T) {
	a, id := unmounted(t, "text")
	in, buf := &fuse.ReadIn{InHeader: fuse.InHeader{NodeId: id}}, make([]byte, 4096)
	allocations := func(fs fuse.RawFileSystem) float64 {
		return testing.AllocsPerRun(200, func() {
			result, _ := fs.Read(nil, in, buf)
			result.Done()
		})
	}
	direct := allocations(a)
	assert.LessOrEqual(t, allocations(newUsher(a)), direct)
}

func TestWhichPendingSignalsAreFatal(t *testing.T) {
	const interrupt, quit, kill, user, child, stop = 1 << 1, 1 << 2, 1 << 8, 1 << 9, 1 << 16, 1 << 19
	for name, c := range map[string]struct {
		tracer, thread, shared, blocked, caught int
		fatal                                   bool
	}{
		"none":                  {},
		"kill":                  {thread: kill, fatal: true},
		"kill, while exiting":   {shared: kill, fatal: true},
		"one that dumps core":   {shared: quit, fatal: true},
		"after a caught one":    {shared: user | interrupt, caught: user, fatal: true},
		"caught":                {shared: interrupt, caught: interrupt},
		"blocked":               {shared: interrupt, blocked: interrupt},
		"harmless by default":   {shared: child | stop},
		"under a debugger":      {tracer: 7, shared: interrupt},
		"kill under a debugger": {tracer: 7, thread: kill, fatal: true},
	} {
		status := fmt.Sprintf("Name:\tSigPnd: ff\nTracerPid:\t%d\nSigPnd:\t%016x\nShdPnd:\t%016x\nSigBlk:\t%016x\nSigIgn:\t0\nSigCgt:\t%016x\n",
			c.tracer, c.thread, c.shared, c.blocked, c.caught)
		assert.Equal(t, c.fatal, fatalSignalPending(status), name)
	}
	assert.False(t, dying(0), "a caller in another namespace")
}
