package volume

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

// inBackground runs test on a volume with its own goroutines and timers, in virtual time.
func inBackground(t *testing.T, cfg blockcache.Config, test func(b *bench)) {
	synctest.Test(t, func(t *testing.T) {
		b := mountBench(t, fake.New(fake.Options{}), cfg)
		defer func() { require.NoError(t, b.Close(nil)) }()
		test(b)
	})
}

// idle lets time pass, for the machine's clock and the timers alike.
func (b *bench) idle(d time.Duration) {
	const tick = 10 * time.Millisecond
	for range d / tick {
		synctest.Wait()
		b.machine.Advance(tick)
		time.Sleep(tick)
	}
	synctest.Wait()
}

// sync(2) never reaches the daemon, so persist must make everything durable unasked.
func TestPersistRunsABarrierByItself(t *testing.T) {
	const within = 5*time.Second + 100*time.Millisecond
	cfg := blockcache.Config{WritePolicy: blockcache.Persist, WritebackDelay: time.Hour, StreamBytes: 4 * blockBytes}
	for name, blocks := range map[string]int{"logged write": 2, "bypassing write": 8} {
		t.Run(name, func(t *testing.T) {
			inBackground(t, cfg, func(b *bench) {
				f := b.create("f", nil)
				b.idle(2 * within)
				for i := range blocks {
					_, err := b.Write(f, blocksOf(1, 1), int64(i)*blockBytes)
					require.NoError(b.t, err)
				}
				require.Equal(b.t, blocks > 4, b.Stats().StreamBypasses > 0)
				b.idle(within)
				b.afterPowerCut().requireContent(blocksOf(1, blocks), "f")
			})
		})
	}
	t.Run("unlogged name", func(t *testing.T) {
		inBackground(t, cfg, func(b *bench) {
			b.mkdir("d")
			b.idle(within)
			require.NotNil(b.t, b.afterPowerCut().find("d"))
		})
	})
}

func TestBusyDirtyDataReachesBackingAtItsMaximumAge(t *testing.T) {
	const delay = 10 * time.Second
	inBackground(t, blockcache.Config{WritePolicy: blockcache.Flush, WritebackDelay: delay}, func(b *bench) {
		f := b.create("f", blocksOf(1, 1))
		for range delay/time.Second + 1 {
			_, err := b.Write(f, blocksOf(1, 1), 0)
			require.NoError(b.t, err)
			b.idle(time.Second)
		}
		got, err := b.machine.PowerCut(0).ReadFile("f")
		require.NoError(b.t, err)
		require.Equal(b.t, blocksOf(1, 1), got)
	})
}
