package main

import (
	"encoding/json"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/internal/control/stats"
)

func TestCommandsActOnAFileOrATree(t *testing.T) {
	const mebibyte = 1 << 20
	s := newSite(t, "backing/d/e")
	for _, name := range []string{"backing/d/a", "backing/d/e/b", "backing/c"} {
		s.write(name, strings.Repeat("x", mebibyte))
	}
	s.write("backing/huge", "")
	require.NoError(t, os.Truncate(s.path("backing/huge"), 20*mebibyte))
	s.mount()
	cached := func(path string) uint64 {
		var tree stats.Tree
		require.NoError(t, json.Unmarshal([]byte(s.run("stats", "--json", path)), &tree))
		return tree.CachedBytes / mebibyte
	}
	s.run("warm", "mnt/d")
	assert.EqualValues(t, 2, cached("mnt/d"))
	assert.EqualValues(t, 0, cached("mnt/c"))
	assert.Contains(t, s.run("stats", "mnt/d"), "2.0 MiB in 2 files")
	s.run("evict", "mnt/d/a")
	assert.EqualValues(t, 1, cached("mnt"))

	s.run("pin", "mnt/c")
	assert.EqualValues(t, mebibyte, s.totals("mnt").PinnedBytes)
	s.refused(exitFailure, "20 MiB", "pin", "mnt/huge")
	s.run("unpin", "mnt/c")
	assert.Zero(t, s.totals("mnt").PinnedBytes)
}

func TestFlushCoversFilesThatAreStillOpen(t *testing.T) {
	s := newSite(t, "backing/d")
	s.mount()
	for _, path := range []string{"mnt", "mnt/d", "mnt/d/f"} {
		// A child closes its copy of our descriptor, and any close flushes. So the data is in a mapping.
		memory := s.mapFile("mnt/d/f")
		copy(memory, path+"\n")
		s.run("flush", path)
		assert.Equal(t, path, strings.Split(s.read("backing/d/f"), "\n")[0])
	}
	assert.Contains(t, s.run("stats", "mnt"), "is safe to remove")
}

func TestTopAndProfileWorkThroughAPipe(t *testing.T) {
	s := newSite(t)
	s.mount()
	out := s.run("top", "--interval=100ms", "-n2", "mnt")
	assert.Equal(t, 2, strings.Count(out, "Hit ratio"))
	assert.NotContains(t, out, "\x1b")
	for _, kind := range []string{"cpu", "heap", "goroutine"} {
		assert.True(t, strings.HasPrefix(s.run("profile", "--duration=100ms", kind, "mnt"), "\x1f\x8b"), kind)
	}
}

func TestAFrameShowsRatesAndFitsTheTerminal(t *testing.T) {
	var before, now stats.Mount
	before.ReadHits, now.ReadHits, now.ReadMisses = 6, 9, 1
	now.UptimeSeconds, now.DirtyBytes, now.BackingWriteBytes = 2, 30<<20, 20<<20
	before.Channels, now.Channels = []stats.Channel{{}}, []stats.Channel{{BusySeconds: 0.5}}
	busy := []stats.Busy{{Path: strings.Repeat("日本", 50) + "/\x1b[2Jend", ReadBytes: 4 << 10}}
	text := strings.Join(frame(before, now, busy, 80, 24), "\n")
	for _, want := range []string{"75.0% now, 90.0% since", "30 MiB, 3s to drain", "25% busy", "2.0 KiB/s", `本/\x1b[2Jend`} {
		assert.Contains(t, text, want)
	}
	for _, columns := range []int{0, 20, 80} {
		lines := frame(before, now, busy, columns, 15)
		assert.Len(t, lines, 15)
		for _, line := range append(lines, progressLine("Writing back", 1<<30, 1000<<30, columns)) {
			assert.LessOrEqual(t, cells(line), columns)
		}
	}
}

func TestStatsAndTopSayWhoWokeBacking(t *testing.T) {
	m := stats.Mount{Exclusive: true, TreeEntries: 1200, TreeBytes: 64 << 10, BackingCalls: 40, BackingWakeupCount: 21}
	m.UptimeSeconds = 2
	for _, path := range []string{"oldest", "b", "c", strings.Repeat("deep/", 30) + "\nlatest"} {
		m.BackingWakeups = append(m.BackingWakeups, stats.Wakeup{
			Time: time.Date(2030, 3, 4, 5, 6, 7, 0, time.Local), Operation: "stat", Path: path, Caller: stats.Caller{PID: 99, Command: "updatedb"},
		})
	}
	var totals strings.Builder
	printMount(table{&totals}, m)
	top := strings.Join(frame(stats.Mount{}, m, nil, 80, 24), "\n")
	for _, want := range []string{"exclusive", "1,200 entries in 64 KiB", "40 calls", "21 wake-ups", "Mar  4 05:06:07 updatedb (99): stat c\n", `deep/\nlatest`} {
		assert.Contains(t, totals.String(), want)
		assert.Contains(t, top, want)
	}
	assert.Contains(t, totals.String(), "oldest")
	assert.NotContains(t, top, "oldest")
	assert.Contains(t, top, "20 calls/s")
}
