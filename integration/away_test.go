package integration

import (
	"encoding/json"
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/integration/internal/faultfs"
	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

// underEachOutage runs a test in parallel for each state of a missing backing, with the way to bring it about.
func underEachOutage(t *testing.T, test func(t *testing.T, state string, fail func(*faultfs.FS))) {
	t.Parallel()
	for state, fail := range map[string]func(*faultfs.FS){"away": (*faultfs.FS).Away, "hung": (*faultfs.FS).Hang} {
		t.Run(state, func(t *testing.T) {
			t.Parallel()
			test(t, state, fail)
		})
	}
}

// stopDuringOutage unmounts, and only then lets backing answer. Until it does, a call
// that faultfs has taken keeps the process from vanishing.
func stopDuringOutage(t *testing.T, m *harness.Mount, nas *faultfs.FS) {
	t.Helper()
	result := m.TryStop()
	require.Zero(t, result.Code, result.Stderr)
	m.Check()
	nas.Heal()
	require.Zero(t, m.Release().Wait(t))
}

// notice makes a call that needs backing, so that the daemon learns of an outage.
func notice(t *testing.T, m *harness.Mount, state string) {
	t.Helper()
	refresh := startCaller(t, m.Binary, "refresh", m.Dir)
	awaitBacking(t, m, state)
	_ = refresh.cmd.Process.Kill() // it may have failed by itself
	refresh.wait(t)
}

func TestAnExclusiveMountServesThroughAnOutageThatItNeverNotices(t *testing.T) {
	underEachOutage(t, func(t *testing.T, _ string, fail func(*faultfs.FS)) {
		m, nas, want := libraryOnNAS(t, exclusive)
		m.With("--metrics=0").Start()
		fail(nas)
		calls := rootNumber(t, m, "backing_calls")
		requireAllServed(t, m, want)
		watchOver(t, m)
		assert.Equal(t, calls, rootNumber(t, m, "backing_calls"))
		stopDuringOutage(t, m, nas)
	})
}

func TestAnExclusiveMountServesAndUnmountsInAKnownOutage(t *testing.T) {
	underEachOutage(t, func(t *testing.T, state string, fail func(*faultfs.FS)) {
		m, nas, want := libraryOnNAS(t, exclusive)
		m.ExpectWarnings()
		m.Start()
		fail(nas)
		notice(t, m, state)
		requireAllServed(t, m, want)
		stopDuringOutage(t, m, nas)
	})
}

func TestAKilledReaderDoesNotKeepAHungExclusiveMountFromUnmounting(t *testing.T) {
	t.Parallel()
	m, nas := onNAS(t, []string{exclusive}, "read", "cold", "unlisted/cold")
	requireContent(t, m.Path("read"), []byte("read")) // which leaves a descriptor to close
	stat(t, m.Path("cold"))
	stat(t, m.Path("unlisted"))
	nas.Hang()
	notice(t, m, "hung")
	startStuck(t, nas, "cat", m.Path("cold")).requireEndsOn(t, unix.SIGKILL)
	startStuck(t, nas, "ls", m.Path("unlisted")).requireEndsOn(t, unix.SIGKILL)
	stopDuringOutage(t, m, nas)

	m.Start()
	requireContent(t, m.Path("cold"), []byte("cold"))
	assert.Equal(t, []string{"cold"}, list(t, m.Path("unlisted")))
}

func TestAHungExclusiveMountThatOwesDataWaitsForBacking(t *testing.T) {
	t.Parallel()
	m, nas, _ := libraryOnNAS(t, exclusive, "--write-policy=persist", held)
	m.ExpectWarnings()
	m.Start()
	want := overwriteSynced(t, m, 2)
	nas.Hang()
	umount := startCaller(t, m.Binary, "umount", "--force", m.Dir)
	harness.Await(t, "umount to say why it waits", func() bool { return strings.Contains(umount.said(), "backing is hung") })
	nas.Heal()
	assert.Zero(t, umount.wait(t), umount.said())
	assert.Zero(t, m.Release().Wait(t))
	requireContent(t, nas.Source+"/db", want)
}

func TestASharedMountServesWhatIsCachedInAnOutage(t *testing.T) {
	underEachOutage(t, func(t *testing.T, state string, fail func(*faultfs.FS)) {
		m, nas, want := libraryOnNAS(t, "--revalidate=1ms")
		m.ExpectWarnings()
		m.Start()
		m.Run("warm", m.Dir)
		fail(nas)
		assert.Equal(t, want, browse(t, m.Dir))
		assert.Equal(t, state, rootField(t, m, "backing_state"))
	})
}

func TestASharedMountThatAlwaysRevalidatesServesNothingInAnOutage(t *testing.T) {
	t.Parallel()
	m, nas, want := libraryOnNAS(t, "--revalidate=0")
	m.ExpectWarnings()
	m.Start()
	require.Equal(t, want, browse(t, m.Dir))
	nas.Away()
	for range 2 { // before the outage is known, and after
		_, err := os.ReadFile(m.Path("db"))
		require.ErrorIs(t, err, unix.EHOSTDOWN)
		_, err = os.ReadDir(m.Path("photos"))
		require.ErrorIs(t, err, unix.EHOSTDOWN)
		harness.Await(t, "the outage to be known", func() bool { return backingState(t, m) == "away" })
	}
}

// backingState asks the daemon, since reading the attribute takes a permission check that may need backing.
func backingState(t *testing.T, m *harness.Mount) string {
	t.Helper()
	var totals struct {
		State string `json:"backing_state"`
	}
	require.NoError(t, json.Unmarshal([]byte(m.Run("stats", "--json", m.Dir)), &totals))
	return totals.State
}

// overwriteSynced changes the second block of the library's db, and returns what the file then holds.
func overwriteSynced(t *testing.T, m *harness.Mount, key int) []byte {
	t.Helper()
	file := open(t, m.Path("db"), os.O_WRONLY)
	_, err := file.WriteAt(noise(key, block), block)
	require.NoError(t, errors.Join(err, file.Sync(), file.Close()))
	want := noise(1, 16*block)
	copy(want[block:], noise(key, block))
	return want
}

func awaitDrained(t *testing.T, m *harness.Mount) {
	t.Helper()
	harness.Await(t, "the write-back", func() bool { return rootField(t, m, "safe_to_remove") == "true" })
}

func TestPersistGoesOnWritingInAnOutage(t *testing.T) {
	underEachOutage(t, func(t *testing.T, state string, fail func(*faultfs.FS)) {
		m, nas, _ := libraryOnNAS(t, exclusive, "--write-policy=persist", running)
		m.ExpectWarnings()
		m.Start()
		fail(nas)
		overwriteSynced(t, m, 2)
		awaitBacking(t, m, state)
		want := overwriteSynced(t, m, 3)
		requireServed(t, m.Path("db"), want)
		requireContent(t, nas.Source+"/db", noise(1, 16*block))

		nas.Heal()
		awaitDrained(t, m)
		requireContent(t, nas.Source+"/db", want)
	})
}
