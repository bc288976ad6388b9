package blockcache

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/flashdev"
)

// BenchmarkHit reads random cached blocks, on an idle cache and while a writer keeps reclaim and write-back busy.
func BenchmarkHit(b *testing.B) {
	for _, load := range []string{"idle", "busy"} {
		b.Run(load, func(b *testing.B) {
			const blocks = 4096
			rig := realBench(b, cachePath(b), Flush, 128<<20)
			f, churn := rig.warm("f", blocks), rig.seed("churn", nil)
			f.SetPinned(true)
			stop, stopped := make(chan struct{}), make(chan struct{})
			go func() {
				defer close(stopped)
				for p := blocksOf(2, 16); load == "busy"; {
					select {
					case <-stop:
						return
					case <-time.After(time.Millisecond):
						if _, err := churn.Write(p, rand.Int64N(2000)*int64(len(p)), 0); err != nil {
							b.Error(err)
						}
					}
				}
			}()
			p, times := flashdev.Buffer(1), make([]time.Duration, 0, 1<<21)
			b.ReportAllocs()
			for b.Loop() {
				start := time.Now()
				if _, err := f.Read(p, rand.Int64N(blocks)*block.Size); err != nil {
					b.Fatal(err)
				}
				times = append(times, time.Since(start))
			}
			close(stop)
			<-stopped
			slices.Sort(times)
			b.ReportMetric(float64(times[len(times)*99/100].Microseconds()), "p99-µs")
			b.ReportMetric(float64(rig.Stats().Flash.Erasures), "erasures")
		})
	}
}

func BenchmarkBarrier(b *testing.B) {
	rig := realBench(b, cachePath(b), Persist, 256<<20)
	f, p := rig.warm("f", 1024), blocksOf(2, 1)
	for b.Loop() {
		if _, err := f.Write(p, rand.Int64N(1024)*block.Size, 0); err != nil {
			b.Fatal(err)
		}
		if _, err := f.Barrier(DataOnly); err != nil {
			b.Fatal(err)
		}
	}
}

// BenchmarkRecovery loads a full cache that was not closed.
func BenchmarkRecovery(b *testing.B) {
	rig := realBench(b, cachePath(b), Persist, 512<<20)
	rig.warm("f", rig.layout().Capacity*9/10)
	rig.stopWorkers()
	var reads uint64
	for b.Loop() {
		c, err := Load(rig.log.Flash.Store, rig.cfg)
		require.NoError(b, err)
		reads = c.Stats().Flash.Reads
	}
	b.ReportMetric(float64(reads)/float64(rig.layout().Containers), "pages/container")
}
