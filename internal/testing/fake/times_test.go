package fake

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/hdd"
)

var longAgo = hdd.Time{Sec: 777, Nsec: 623_456_789}

func statOf(m *Machine, name string) hdd.Attr {
	return must(must(m.OpenPath(name, hdd.ForPath)).Stat())
}

// writtenOnSMB returns d/f, open, and written a minute after it got the given mtime.
func writtenOnSMB(t *testing.T, fresh bool) (m *Machine, dir, file hdd.Handle, old hdd.Time) {
	t.Helper()
	m, _, dir = stocked(t, Options{Personality: SMB, FreshStats: fresh})
	file = must(dir.Open("f", hdd.ForWrite))
	old = must(file.Stat()).Mtime
	m.Advance(time.Minute)
	must(file.WriteAt([]byte("x"), 0))
	require.Equal(t, old, must(file.Stat()).Mtime)
	return m, dir, file, old
}

func TestStoredTimesAreCoarse(t *testing.T) {
	for opts, want := range map[Options]hdd.Time{
		{}:                                   longAgo,
		{Personality: NFS}:                   longAgo,
		{Personality: SMB}:                   {Sec: 778},
		{Personality: SMB, Granularity: 100}: {Sec: 777, Nsec: 623_456_800},
		{Personality: ExFAT}:                 {Sec: 777, Nsec: 620_000_000},
		{Granularity: 2 * time.Second}:       {Sec: 776},
	} {
		m, _, dir := stocked(t, opts)
		require.NoError(t, dir.SetTimes(nil, &longAgo))
		require.Equal(t, want, statOf(m, "d").Mtime)
		require.Equal(t, want, opts.StoredTime(longAgo))
	}
}

func TestTheServerHasItsOwnClock(t *testing.T) {
	for _, offset := range []time.Duration{time.Hour, -time.Hour} {
		m, _, dir := stocked(t, Options{Personality: NFS, ClockOffset: offset})
		require.Equal(t, m.Now().Add(offset).Unix(), must(dir.StatAt("f")).Mtime.Sec)
	}
}

func TestADirectorysTimesNeedNotMove(t *testing.T) {
	for _, still := range []bool{false, true} {
		m, _, dir := stocked(t, Options{Personality: ExFAT, StillDirectories: still})
		before := must(dir.Stat())
		m.Advance(time.Minute)
		require.NoError(t, dir.Unlink("f"))
		require.Equal(t, still, before == must(dir.Stat()))
	}
}

func TestExFATStoresNoCtimeAndNoTimesOfTheRoot(t *testing.T) {
	m, root, dir := stocked(t, Options{Personality: ExFAT})
	before := must(dir.StatAt("f"))
	m.Advance(time.Minute)
	require.NoError(t, dir.Rename("f", dir, "moved", 0))
	require.Equal(t, before, must(dir.StatAt("moved")))
	require.NoError(t, dir.SetTimes(nil, &longAgo))
	require.NoError(t, root.SetTimes(nil, &longAgo))
	require.NoError(t, m.Disk().SyncAll())
	require.NotEqual(t, longAgo.Sec, statOf(m.Kill(), "d").Ctime.Sec)
	after := m.PowerCut(0)
	require.Equal(t, longAgo.Sec, statOf(after, "d").Ctime.Sec)
	require.Equal(t, after.Now().Unix(), statOf(after, ".").Mtime.Sec)
}

func TestAnSMBSyncMovesTheMtimeButAPlainStatLags(t *testing.T) {
	for _, fresh := range []bool{false, true} {
		m, dir, file, old := writtenOnSMB(t, fresh)
		require.NoError(t, file.Sync())
		settled := hdd.Time{Sec: old.Sec + 60}
		m.Advance(time.Minute)
		require.Equal(t, map[bool]hdd.Time{false: old, true: settled}[fresh], must(file.Stat()).Mtime)
		require.NoError(t, file.Close())
		require.Equal(t, map[bool]int64{false: m.Now().Unix(), true: settled.Sec}[fresh], must(dir.StatAt("f")).Mtime.Sec)
		m.Advance(time.Second)
		require.Equal(t, settled, must(dir.StatAt("f")).Mtime)
		require.Equal(t, settled, statOf(m.PowerCut(0), "d/f").Mtime)
	}
}

func TestAnUnsyncedSMBWriteMovesTheMtimeAfterTheClose(t *testing.T) {
	m, dir, file, old := writtenOnSMB(t, true)
	require.Equal(t, old.Sec+61, statOf(m.Kill(), "d/f").Mtime.Sec)
	require.NoError(t, file.Close())
	require.Equal(t, old, must(dir.StatAt("f")).Mtime)
	m.Advance(time.Hour)
	require.Equal(t, old.Sec+61, statOf(m.PowerCut(0), "d/f").Mtime.Sec)
	require.Equal(t, old.Sec+61, must(dir.StatAt("f")).Mtime.Sec)
}

func TestAnSMBMtimeThatWasSetWithstandsWritesUntilTheClose(t *testing.T) {
	m, dir, file, _ := writtenOnSMB(t, false)
	require.NoError(t, file.SetTimes(nil, &longAgo))
	require.Equal(t, longAgo, must(file.Stat()).Mtime, "the client's own idea")
	must(file.WriteAt([]byte("y"), 0))
	require.NoError(t, file.Sync())
	require.NoError(t, file.Close())
	m.Advance(time.Minute)
	attr := must(dir.StatAt("f"))
	require.Equal(t, [2]hdd.Time{{Sec: 778}, {Sec: 778}}, [2]hdd.Time{attr.Mtime, attr.Ctime})
	require.NoError(t, must(dir.Open("f", hdd.ForWrite)).Truncate(0))
	require.Equal(t, m.Now().Unix(), must(dir.StatAt("f")).Mtime.Sec)
}
