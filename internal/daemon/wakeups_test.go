package daemon

import (
	"context"
	"encoding/json"
	"log/slog"
	"math"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/internal/control/stats"
	"github.com/hybridfs/hybridfs/internal/testing/fusetest"
)

func TestAWakeupNamesThePathAndTheProcess(t *testing.T) {
	fusetest.Need(t)
	dir := fusetest.Dir(t, "backing/photos", "mnt")
	require.NoError(t, os.WriteFile(dir+"/backing/photos/cold", []byte("text"), 0o644))
	d, err := Start(t.Context(), Config{
		Backing: dir + "/backing", MountPoint: dir + "/mnt", CacheDir: dir + "/cache", CacheSize: 8 << 20,
		Exclusive: true, Logger: slog.New(slog.DiscardHandler), silence: time.Nanosecond,
	})
	require.NoError(t, err)
	mounted, unmount := context.WithCancel(context.Background())
	outcome := make(chan error)
	go func() { outcome <- d.Run(mounted, func(int64) {}) }()
	defer func() {
		unmount()
		assert.NoError(t, <-outcome)
	}()

	cat := exec.Command("cat", dir+"/mnt/photos/cold")
	require.Zero(t, fusetest.Start(t, cat).Wait())
	m, err := d.Totals()
	require.NoError(t, err)
	assert.True(t, slices.ContainsFunc(m.BackingWakeups, func(w stats.Wakeup) bool {
		return w.Path == "photos/cold" && w.Caller == stats.Caller{PID: cat.Process.Pid, Command: "cat"}
	}), "%+v", m.BackingWakeups)
	assert.GreaterOrEqual(t, m.BackingCalls, m.BackingWakeupCount)
	assert.GreaterOrEqual(t, m.BackingWakeupCount, uint64(len(m.BackingWakeups)))
}

func TestTheBlameGoesToTheProcessThatWaitedLongest(t *testing.T) {
	name, err := os.ReadFile("/proc/self/comm")
	require.NoError(t, err)
	threads, err := os.ReadDir("/proc/self/task")
	require.NoError(t, err)
	var tids []int
	for _, thread := range threads {
		tid, err := strconv.Atoi(thread.Name())
		require.NoError(t, err)
		tids = append(tids, tid)
	}
	const gone = math.MaxInt32
	us := stats.Caller{PID: os.Getpid(), Command: strings.TrimSpace(string(name))}
	assert.True(t, slices.ContainsFunc(tids, func(tid int) bool { return tid != us.PID && blame([]uint32{uint32(tid), gone}) == us }))
	assert.Equal(t, stats.Caller{PID: gone}, blame([]uint32{gone}))
	assert.Equal(t, stats.Caller{PID: os.Getpid(), Command: "hybridfs"}, blame(nil))
}

func TestWakeupsStaySmallWhateverTheirNames(t *testing.T) {
	for _, piece := range []string{"a", "\x01", "\xff", "日", "<"} {
		w := stats.Wakeup{Time: time.Now(), Operation: "sync_file_range", Path: strings.Repeat(piece, 5000) + "/end"}
		w.PID, w.Command = math.MaxInt32, strings.Repeat(piece, 15/len(piece))
		list := shortWakeups(slices.Repeat([]stats.Wakeup{w}, 16))
		text, err := json.Marshal(list)
		require.NoError(t, err)
		assert.Less(t, len(text), 8<<10)
		assert.NotContains(t, string(text), `\ufffd`)
		assert.Regexp(t, `^\.\.\..+/end$`, list[0].Path)
	}
	assert.Equal(t, "a/b", shortPath("a/b"))
	assert.NotNil(t, shortWakeups(nil))
}
