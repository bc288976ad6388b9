package blockcache

import (
	"fmt"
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

// memoryStore is an SSD that costs no more than a copy, so that a benchmark sees the engine alone.
type memoryStore struct {
	flashdev.Store
	bytes []byte
}

func (s *memoryStore) ReadAt(p []byte, off int64) error  { copy(p, s.bytes[off:]); return nil }
func (s *memoryStore) WriteAt(p []byte, off int64) error { copy(s.bytes[off:], p); return nil }
func (s *memoryStore) Size() (int64, error)              { return int64(len(s.bytes)), nil }
func (s *memoryStore) Resize(size int64) error           { s.bytes = make([]byte, size); return nil }
func (*memoryStore) Sync() error                         { return nil }
func (*memoryStore) Close() error                        { return nil }

// BenchmarkParallelHits reads random cached blocks on every core. Run it with -cpu 1,2.
func BenchmarkParallelHits(b *testing.B) {
	const blocks = 8192
	for _, device := range []string{"memory", "file"} {
		for _, count := range []int{1, 16, 1024} {
			b.Run(fmt.Sprintf("%s/%d-files", device, count), func(b *testing.B) {
				var store flashdev.Store = new(memoryStore)
				if device == "file" {
					store = openStore(b, cachePath(b))
				}
				rig, files := runningBench(b, store, Flush, 128<<20), make([]*File, count)
				for i := range files {
					files[i] = rig.seed(fmt.Sprint(i), blocksOf(1, blocks/count))
					require.NoError(b, files[i].Warm(b.Context(), func(int64) {}))
				}
				require.NoError(b, rig.Commit())
				b.ResetTimer()
				b.RunParallel(func(pb *testing.PB) {
					for p := flashdev.Buffer(1); pb.Next(); {
						at := rand.IntN(blocks)
						if _, err := files[at%count].Read(p, int64(at/count)*block.Size); err != nil {
							b.Error(err)
						}
					}
				})
				b.StopTimer()
				require.EqualValues(b, b.N, rig.Stats().ReadHits)
			})
		}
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
