package presence

import (
	"bytes"
	"log/slog"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/control/stats"
)

// server is a disk and its root. Statfs takes as long as it is told to, and Sync as long as its caller likes.
type server struct {
	hdd.Handle
	probes atomic.Int32
	syncs  chan error

	mu    sync.Mutex
	err   error
	delay time.Duration
}

type serverDisk struct {
	hdd.Disk
	root *server
}

func (d serverDisk) Root() hdd.Handle { return d.root }
func (serverDisk) Close() error       { return nil }

func (s *server) set(delay time.Duration, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.delay, s.err = delay, err
}

func (s *server) Statfs() (hdd.Space, error) {
	s.probes.Add(1)
	s.mu.Lock()
	delay, err := s.delay, s.err
	s.mu.Unlock()
	time.Sleep(delay)
	return hdd.Space{}, err
}

func (*server) Stat() (hdd.Attr, error) { return hdd.Attr{}, nil }
func (s *server) Sync() error           { return <-s.syncs }

type fixture struct {
	*Disk
	server *server
	log    bytes.Buffer
}

// simulate runs a test on a clock that moves only while everything waits.
func simulate(t *testing.T, test func(t *testing.T, f *fixture)) {
	synctest.Test(t, func(t *testing.T) {
		f := &fixture{server: &server{syncs: make(chan error)}}
		f.Disk = Watch(serverDisk{root: f.server}, slog.New(slog.NewTextHandler(&f.log, nil)))
		test(t, f)
		require.NoError(t, f.Close())
		pass(time.Hour) // for the last probe
	})
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (f *fixture) startSync() { go func() { _ = f.Root().Sync() }() }

func (f *fixture) syncEndingIn(err error) {
	f.startSync()
	f.server.syncs <- err
	synctest.Wait()
}

func TestAHealthyDiskIsLeftAlone(t *testing.T) {
	simulate(t, func(t *testing.T, f *fixture) {
		for _, err := range []error{nil, syscall.ENOENT, syscall.ENOSPC} {
			f.syncEndingIn(err)
			pass(tickInterval / 2)
		}
		pass(2 * tickInterval)
		ticks := f.ticks.Load()
		pass(time.Hour)
		assert.Equal(t, ticks, f.ticks.Load())
		assert.Zero(t, f.server.probes.Load())
	})
}

func TestOneFilesErrorsAreNoOutage(t *testing.T) {
	simulate(t, func(t *testing.T, f *fixture) {
		for range 100 {
			f.syncEndingIn(os.NewSyscallError("fsync", syscall.ESTALE))
		}
		pass(time.Minute)
		assert.EqualValues(t, 2, f.server.probes.Load(), "one for the first error, and one for the rest")
		assert.Empty(t, f.log.String())
	})
}

func TestALongSyncIsNoHang(t *testing.T) {
	simulate(t, func(t *testing.T, f *fixture) {
		f.startSync()
		pass(time.Hour)
		f.server.syncs <- nil
		assert.Empty(t, f.log.String())
	})
}

func TestASlowProbeIsNoHangWhileWaitingCallsGetThrough(t *testing.T) {
	simulate(t, func(t *testing.T, f *fixture) {
		f.server.set(time.Minute, nil)
		for range 20 {
			f.startSync()
			pass(3 * tickInterval)
			f.server.syncs <- nil
		}
		assert.Positive(t, f.server.probes.Load())
		assert.Empty(t, f.log.String())
	})
}

func TestAnOutageIsLoggedOnceAndEndsByItself(t *testing.T) {
	simulate(t, func(t *testing.T, f *fixture) {
		f.server.set(0, syscall.EHOSTDOWN)
		f.syncEndingIn(syscall.EIO)
		assert.Equal(t, stats.BackingAway, f.State())
		f.server.set(time.Minute, syscall.ETIMEDOUT)
		pass(30 * time.Second)
		assert.Equal(t, stats.BackingHung, f.State())
		f.server.set(0, nil)
		pass(time.Minute)
		assert.Equal(t, stats.BackingOK, f.State())
		assert.Regexp(t, `^.*WARN.*backing is away.*host is down.*\n.*INFO.*backing is back.*\n$`, f.log.String())
	})
}

func TestCachedAnswersDoNotHideAHang(t *testing.T) {
	simulate(t, func(t *testing.T, f *fixture) {
		f.server.set(time.Minute, nil)
		f.startSync()
		for range 10 * (2 + patienceTicks + 1) {
			_, _ = f.Root().Stat()
			pass(tickInterval / 10)
		}
		assert.Equal(t, stats.BackingHung, f.State())
		assert.EqualValues(t, 1, f.server.probes.Load(), "probes must not pile up")
		assert.Equal(t, 1, strings.Count(f.log.String(), "backing is hung"))
		f.server.syncs <- nil
	})
}

func TestTheDiskGetsItsOwnHandles(t *testing.T) {
	inner, err := hdd.Open(t.TempDir(), hdd.Options{})
	require.NoError(t, err)
	disk := Watch(inner, slog.New(slog.DiscardHandler))
	defer disk.Close()
	root := disk.Root()
	assert.Same(t, root, disk.Root())

	file, err := root.Create("a", 0o600)
	require.NoError(t, err)
	defer file.Close()
	require.NoError(t, root.Link("a", root, "b"))
	require.NoError(t, root.Rename("b", root, "c", 0))
	assert.Equal(t, []error{nil, nil}, disk.SyncEach([]hdd.Handle{file, root}))
	missing, err := root.Open("b", hdd.ForRead)
	require.ErrorIs(t, err, syscall.ENOENT)
	assert.True(t, missing == nil, "not a nil inside an interface")

	buffer := make([]byte, 1)
	allocations := func(h hdd.Handle) float64 { return testing.AllocsPerRun(100, func() { _, _ = h.ReadAt(buffer, 0) }) }
	assert.Equal(t, allocations(unwrap(file)), allocations(file))
}

func TestMissingIsClosedForAsLongAsAnOutageLasts(t *testing.T) {
	simulate(t, func(t *testing.T, f *fixture) {
		first := f.Missing()
		assert.False(t, isClosed(first))
		f.server.set(0, syscall.EHOSTDOWN)
		f.syncEndingIn(syscall.EIO)
		assert.True(t, isClosed(first))
		f.server.set(time.Minute, nil)
		pass(30 * time.Second)
		require.Equal(t, stats.BackingHung, f.State())
		assert.True(t, isClosed(f.Missing()))

		pass(time.Minute)
		second := f.Missing()
		assert.False(t, isClosed(second))
		f.startSync()
		pass(30 * time.Second)
		assert.True(t, isClosed(second), "a hang did not wake those who wait")
		f.server.syncs <- nil
	})
}
