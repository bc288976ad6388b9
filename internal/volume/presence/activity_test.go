package presence

import (
	"reflect"
	"strconv"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/control/stats"
)

var updatedb = stats.Caller{PID: 7, Command: "updatedb"}

func TestEveryCallIsCounted(t *testing.T) {
	disk := Watch(openDisk(t), discard)
	defer disk.Close()
	file, err := disk.Root().Create("f", 0o600)
	require.NoError(t, err)
	require.NoError(t, disk.SyncAll())
	disk.SyncEach([]hdd.Handle{file})
	assert.Empty(t, disk.SyncEach(nil))
	want := uint64(3)
	callEach(file, func(method string, results []reflect.Value) {
		want++
		assert.Equal(t, want, disk.Activity().Calls, method)
	})
}

func TestProbesAreCounted(t *testing.T) {
	simulate(t, func(t *testing.T, f *fixture) {
		f.syncEndingIn(syscall.ESTALE)
		pass(time.Hour)
		assert.EqualValues(t, 3, f.Activity().Calls, "the sync, and the probe's statfs and stat")
	})
}

func TestOnlyACallAfterASilenceIsAWakeup(t *testing.T) {
	simulate(t, func(t *testing.T, f *fixture) {
		asked := 0
		f.NoteWakeups(time.Minute, func() stats.Caller {
			asked++
			return updatedb
		})
		for range 3 {
			pass(time.Minute - time.Millisecond)
			f.syncEndingIn(nil)
		}
		f.startSync()
		pass(time.Hour)
		_, _ = f.Root().Stat()
		f.server.syncs <- nil
		pass(time.Second)
		_, _ = f.Root().Stat()
		assert.Zero(t, asked, "a long call was taken for a silence")

		pass(time.Minute)
		f.syncEndingIn(nil)
		f.syncEndingIn(nil)
		assert.Equal(t, []stats.Wakeup{{Time: time.Now(), Operation: "fsync", Path: ".", Caller: updatedb}}, f.Activity().Latest)
		assert.Equal(t, 1, asked)
	})
}

func TestTheWaitForADiskIsNoSilence(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := Await(discard)
		disk.NoteWakeups(time.Minute, func() stats.Caller { return updatedb })
		pass(time.Hour)
		disk.Attach(serverDisk{root: &server{}})
		_, _ = disk.Root().Stat()
		assert.Equal(t, Activity{Calls: 1}, disk.Activity())
		require.NoError(t, disk.Close())
		pass(time.Hour)
	})
}

func TestTheLatestWakeupsAreKeptWithTheirPaths(t *testing.T) {
	disk := Watch(openDisk(t), discard)
	defer disk.Close()
	require.NoError(t, disk.Root().Mkdir("d", 0o700))
	dir, err := disk.Root().Open("d", hdd.ForRead)
	require.NoError(t, err)
	file, err := dir.Create("f", 0o600)
	require.NoError(t, err)
	defer file.Close()

	disk.NoteWakeups(0, func() stats.Caller { return updatedb })
	var want []string
	for i := range 2 * keptWakeups {
		_, _ = dir.StatAt(strconv.Itoa(i))
		want = append(want, "stat d/"+strconv.Itoa(i))
	}
	require.NoError(t, dir.Close())
	_, _ = file.GetXattr("user.a")
	disk.SyncEach([]hdd.Handle{file})
	want = append(want, "close d", "getxattr d/f", "fsync d/f")

	activity := disk.Activity()
	var got []string
	for _, w := range activity.Latest {
		got = append(got, w.Operation+" "+w.Path)
	}
	assert.Equal(t, want[len(want)-keptWakeups:], got)
	assert.EqualValues(t, len(want), activity.Wakeups)
}
