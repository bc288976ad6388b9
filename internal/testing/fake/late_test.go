package fake

import (
	"errors"
	"fmt"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/hdd"
)

func TestALateCallLandsAsItWouldHaveInTime(t *testing.T) {
	calls := []func(dir, file hdd.Handle) error{
		func(_, f hdd.Handle) error {
			buffer := []byte("late")
			defer clear(buffer)
			return errorOf(f.WriteAt(buffer, 1))
		},
		func(_, f hdd.Handle) error { return f.Truncate(0) },
		func(_, f hdd.Handle) error { return f.Allocate(0, 0, 3) },
		func(_, f hdd.Handle) error { return f.Chmod(0o400) },
		func(_, f hdd.Handle) error { return f.Chown(54321, -1) },
		func(_, f hdd.Handle) error { return f.SetTimes(&longAgo, nil) },
		func(_, f hdd.Handle) error { return f.SetXattr("user.a", []byte("v"), 0) },
		func(d, _ hdd.Handle) error { return errorOf(d.Create("n", 0o600)) },
		func(d, _ hdd.Handle) error { return d.Mkdir("n", 0o700) },
		func(d, _ hdd.Handle) error { return d.Link("f", d, "n") },
		func(d, _ hdd.Handle) error { return d.Rename("g", d, "n", 0) },
		func(d, _ hdd.Handle) error { return d.Unlink("g") },
	}
	state := func(m *Machine) string {
		file := must(m.OpenPath("d/f", hdd.ForPath))
		attr := must(file.Stat())
		return fmt.Sprint(shown(m), attr.Mode, attr.UID, attr.Atime, must(file.ListXattrs()))
	}
	for i, call := range calls {
		m, _, dir := stocked(t, Options{Personality: NFS})
		file, before := must(dir.Open("f", hdd.ForWrite)), state(m)
		var late *LateCall
		var images []*Machine
		m.SetHook(func(c Call) error {
			late, images = c.Late(), []*Machine{m.Kill(), m.PowerCut(1)}
			return nil
		})
		require.NoError(t, call(dir, file))
		require.NotEqual(t, before, state(m))
		for _, image := range images {
			require.Equal(t, before, state(image), "call %d", i)
			require.NoError(t, image.Land(late, time.Hour))
			require.Equal(t, state(m), state(image.PowerCut(0)), "call %d", i)
			require.Zero(t, image.OpenHandles())
		}
	}
}

func TestALateWriteBearsTheTimeOfItsLanding(t *testing.T) {
	forEachPersonality(t, func(t *testing.T, p Personality) {
		m, _, dir := stocked(t, Options{Personality: p})
		file := must(dir.Open("f", hdd.ForWrite))
		m.SetHook(func(c Call) error {
			image := m.Kill()
			require.NoError(t, image.Land(c.Late(), time.Hour))
			require.Equal(t, m.Now().Unix()+3601, statOf(image, "d/f").Mtime.Sec)
			return syscall.EINTR
		})
		require.ErrorIs(t, errorOf(file.WriteAt([]byte("x"), 0)), syscall.EINTR)
	})
}

func TestWhatCannotLand(t *testing.T) {
	m := New(Options{})
	root := m.Disk().Root()
	file, reader := must(root.Create("f", 0o600)), must(root.Open("f", hdd.ForRead))
	var late *LateCall
	m.SetHook(func(c Call) error {
		late = c.Late()
		return nil
	})
	require.NoError(t, file.Sync())
	require.Nil(t, late)
	require.ErrorIs(t, reader.Truncate(1), syscall.EBADF)
	require.Nil(t, late)
	require.NoError(t, file.Truncate(1))
	require.ErrorIs(t, m.PowerCut(0).Land(late, time.Hour), syscall.ESTALE)
}

func TestConcurrentCallersEachLandTheirOwnCall(t *testing.T) {
	m := New(Options{Personality: SMB})
	root := m.Disk().Root()
	m.SetHook(func(c Call) error {
		image := m.PowerCut(uint64(c.N))
		landing := image.Land(c.Late(), time.Hour)
		return errors.Join(landing, errorOf(image.Disk().Root().StatAt(c.Name)))
	})
	errs := make([]error, 8)
	var callers sync.WaitGroup
	for i := range errs {
		callers.Add(1)
		go func() {
			defer callers.Done()
			errs[i] = root.Mkdir(fmt.Sprint(i), 0o700)
		}()
	}
	callers.Wait()
	require.NoError(t, errors.Join(errs...))
}
