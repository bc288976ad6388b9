package integration

import (
	"math/rand/v2"
	"os"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
	"github.com/hybridfs/hybridfs/integration/internal/ledger"
	"github.com/hybridfs/hybridfs/integration/internal/powerdisk"
)

func TestPowerCutsLoseNothing(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		require.NoError(t, cutRepeatedly(t, m, harness.Setting(t, "HYBRIDFS_CUTS", 4), false))
	})
}

func TestPowerCutsOfAnExclusiveMountLoseNothing(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		require.NoError(t, cutRepeatedly(t, m.With(exclusive), harness.Setting(t, "HYBRIDFS_CUTS", 3), false))
	})
}

func TestPowerCutsThatTakeTheCacheLoseNothing(t *testing.T) {
	underEach(t, []string{"flush"}, func(t *testing.T, m *harness.Mount) {
		require.NoError(t, cutRepeatedly(t, m, harness.Setting(t, "HYBRIDFS_CUTS", 3), true))
	})
}

// The policy that promises nothing shows that these tests can fail.
func TestPowerCutsExposeAnEmptyFsync(t *testing.T) {
	underEach(t, []string{"unsafe"}, func(t *testing.T, m *harness.Mount) {
		m.ExpectDamage()
		require.Error(t, cutRepeatedly(t, m, 50, false))
	})
}

// Case 1.
func TestPowerCutKeepsAFileRenamedOverAnEmptyOne(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		machine := plugIn(t, m.With(held))
		data := noise(1, 10*block+17)
		steps := []func(dir string){
			func(dir string) { writeSynced(t, dir+"/a.part", data) },
			func(dir string) { write(t, dir+"/a", nil) },
			func(dir string) { require.NoError(t, os.Rename(dir+"/a.part", dir+"/a")) },
			func(dir string) { syncPath(t, dir) },
		}
		m.Start()
		for last := range steps {
			dir := m.Path(string(rune('A' + last)))
			for _, step := range steps[:last+1] {
				step(dir)
			}
			machine.crash()
			m.Start()

			_, err := os.Lstat(dir + "/a.part")
			if renamed := err != nil; renamed {
				require.GreaterOrEqual(t, last, 2, "a.part is lost")
				requireContent(t, dir+"/a", data)
			} else {
				require.Less(t, last, 3, "the synced rename is undone")
				requireContent(t, dir+"/a.part", data)
			}
		}
		m.Stop()
		requireContent(t, m.BackingPath("D/a"), data)
	})
}

// machine is a mount whose cache and backing lie on disks that lose power together.
type machine struct {
	t    *testing.T
	m    *harness.Mount
	rack *powerdisk.Rack
}

func plugIn(t *testing.T, m *harness.Mount) machine {
	rack := powerdisk.New(t, harness.Seed(t), "ssd", "hdd")
	m.Cache, m.Backing = rack.Path("ssd")+"/cache", rack.Path("hdd")+"/data"
	mkdir(t, m.Backing)
	syncPath(t, m.Backing)
	t.Cleanup(func() {
		rack.Thaw()
		m.Close()
	})
	return machine{t, m, rack}
}

// crash cuts the power under a mount that nobody is using, and restores it.
func (c machine) crash() {
	c.rack.Cut()
	c.halt()
	c.powerUp()
}

// halt ends the daemon of a frozen machine.
func (c machine) halt() {
	daemon := c.m.Release()
	daemon.Signal(syscall.SIGKILL)
	c.rack.Thaw()
	daemon.Wait(c.t)
}

func (c machine) powerUp() {
	harness.Detach(c.t, c.m.Dir)
	c.rack.Restore()
}

// cutRepeatedly returns the first broken promise.
func cutRepeatedly(t *testing.T, m *harness.Mount, cuts int, loseCache bool) error {
	harness.NeedTool(t, "sqlite3")
	seed := harness.Seed(t)
	random := rand.New(rand.NewPCG(seed, 0))
	machine := plugIn(t, m.With("--cache-size=16MiB"))
	book, err := ledger.New(m.Backing, ledger.Config{Seed: seed, SQLite: true, BareRenames: true})
	require.NoError(t, err)

	start := func() { m.With([]string{held, running, "--writeback-delay=200ms"}[random.IntN(3)]).Start() }
	promises := 0
	start()
	for cut := 1; cut <= cuts; cut++ {
		round := book.Begin(m.Dir)
		defer round.Seal()
		awaitPromises(t, round, 5+random.IntN(400))
		cutPower(machine.rack, round)
		machine.halt()
		require.NoError(t, round.Wait(), "before cut %d", cut)
		promises += round.Promises()
		machine.powerUp()

		if loseCache {
			require.NoError(t, os.RemoveAll(m.Cache))
		} else {
			m.Check()
		}
		switch random.IntN(6) {
		case 0: // again, with the recovery barely done
			start()
			machine.crash()
		case 1:
			if !loseCache {
				m.Run("recover", "--cache", m.Cache, m.Backing)
			}
			if err := book.Verify(m.Backing); err != nil {
				t.Logf("in backing after cut %d", cut)
				return err
			}
		}
		start()
		if err := book.Verify(m.Dir); err != nil {
			t.Logf("after cut %d", cut)
			return err
		}
	}
	t.Logf("%d cuts, %d acknowledged barriers", cuts, promises)

	// What umount has written back needs neither the cache nor power.
	m.Stop()
	machine.rack.Cut()
	machine.rack.Thaw()
	machine.rack.Restore()
	return book.Verify(m.Backing)
}
