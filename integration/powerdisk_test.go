package integration

import (
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
	"github.com/hybridfs/hybridfs/integration/internal/ledger"
	"github.com/hybridfs/hybridfs/integration/internal/powerdisk"
)

// The tests in this file run no hybridfs. They show that the power cuts lose
// what they should, and that the ledger asks for no more than ext4 gives.

func TestPowerDiskKeepsOnlyWhatWasSynced(t *testing.T) {
	t.Parallel()
	rack := powerdisk.New(t, harness.Seed(t), "disk")
	synced, late := rack.Path("disk")+"/synced", rack.Path("disk")+"/late"
	writeSynced(t, synced, []byte("before the cut"))
	rack.Cut()
	rack.Thaw()
	writeSynced(t, late, []byte("after the cut"))
	rack.Restore()

	requireContent(t, synced, []byte("before the cut"))
	require.NoFileExists(t, late)
}

func TestPowerDiskWithBareExt4SatisfiesTheLedger(t *testing.T) {
	t.Parallel()
	harness.NeedTool(t, "sqlite3")
	seed := harness.Seed(t)
	rack := powerdisk.New(t, seed, "disk")
	root := rack.Path("disk") + "/data"
	require.NoError(t, os.Mkdir(root, 0o755))
	book, err := ledger.New(root, ledger.Config{Seed: seed, SQLite: true})
	require.NoError(t, err)

	for cut := range harness.Setting(t, "HYBRIDFS_CUTS", 2) {
		round := book.Begin(root)
		awaitPromises(t, round, 20)
		cutPower(rack, round)
		rack.Thaw()
		require.NoError(t, round.Wait())
		rack.Restore()
		require.NoError(t, book.Verify(root), "after cut %d", cut+1)
	}
}

func awaitPromises(t *testing.T, round *ledger.Round, n int) {
	t.Helper()
	harness.Await(t, "the writers", func() bool { return round.Promises() >= n || round.Failed() })
}

// cutPower leaves the disks frozen. The pause lets an acknowledgement that did
// not wait for them reach the ledger.
func cutPower(rack *powerdisk.Rack, round *ledger.Round) {
	rack.Cut()
	time.Sleep(30 * time.Millisecond)
	round.Seal()
}
