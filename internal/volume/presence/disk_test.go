package presence

import (
	"log/slog"
	"reflect"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/control/stats"
)

var discard = slog.New(slog.DiscardHandler)

func openDisk(t *testing.T) hdd.Disk {
	t.Helper()
	disk, err := hdd.Open(t.TempDir(), hdd.Options{})
	require.NoError(t, err)
	return disk
}

// callEach calls every method of a handle with zero values, Close last.
func callEach(h hdd.Handle, result func(method string, results []reflect.Value)) {
	handleType := reflect.TypeFor[hdd.Handle]()
	call := func(name string) {
		method := reflect.ValueOf(h).MethodByName(name)
		var args []reflect.Value
		for in := range method.Type().Ins() {
			if in == handleType {
				args = append(args, reflect.ValueOf(h))
			} else {
				args = append(args, reflect.Zero(in))
			}
		}
		result(name, method.Call(args))
	}
	for method := range handleType.Methods() {
		if method.Name != "Close" {
			call(method.Name)
		}
	}
	call("Close")
}

func TestAnUnattachedDiskFailsEveryCallAndDoesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := Await(discard)
		disk.NoteWakeups(0, func() stats.Caller { return stats.Caller{} })
		callEach(disk.Root(), func(method string, results []reflect.Value) {
			if len(results) > 0 {
				err, _ := results[len(results)-1].Interface().(error)
				assert.ErrorIs(t, err, syscall.EHOSTDOWN, method)
			}
		})
		assert.ErrorIs(t, disk.SyncAll(), syscall.EHOSTDOWN)
		errs := disk.SyncEach([]hdd.Handle{disk.Root(), disk.Root()})
		require.Len(t, errs, 2)
		assert.ErrorIs(t, errs[1], syscall.EHOSTDOWN)

		pass(time.Hour)
		assert.Zero(t, disk.ticks.Load())
		assert.Zero(t, disk.Activity())
		assert.Equal(t, stats.BackingAway, disk.State())
		assert.True(t, isClosed(disk.Missing()))
		assert.NoError(t, disk.Close())
	})
}

func TestTheRootOfBeforeWorksOnceAttached(t *testing.T) {
	disk := Await(discard)
	root, inner := disk.Root(), openDisk(t)
	disk.Attach(inner)
	assert.Same(t, root, disk.Root())
	assert.Equal(t, stats.BackingOK, disk.State())
	assert.False(t, isClosed(disk.Missing()))
	require.NoError(t, root.Mkdir("a", 0o700))
	require.NoError(t, root.Rename("a", root, "b", 0))
	assert.Equal(t, []error{nil}, disk.SyncEach([]hdd.Handle{root}))
	_, err := inner.Root().StatAt("b")
	require.NoError(t, err)

	require.NoError(t, disk.Close())
	_, err = inner.Root().Stat()
	assert.ErrorIs(t, err, syscall.EBADF)
}

func TestADiskThatComesTooLateIsClosed(t *testing.T) {
	shut, taken := Await(discard), Watch(openDisk(t), discard)
	defer taken.Close()
	require.NoError(t, shut.Close())
	for _, disk := range []*Disk{shut, taken} {
		late := openDisk(t)
		disk.Attach(late)
		_, err := late.Root().Stat()
		assert.ErrorIs(t, err, syscall.EBADF)
	}
	assert.Equal(t, stats.BackingAway, shut.State())
	_, err := taken.Root().Stat()
	assert.NoError(t, err)
}
