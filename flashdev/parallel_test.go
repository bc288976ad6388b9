package flashdev

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// memory is a Store, and a page cache of it, that takes no lock of its own.
type memory struct {
	Store
	bytes          []byte
	fetches, drops atomic.Int64
}

func (m *memory) ReadAt(p []byte, off int64) error  { copy(p, m.bytes[off:]); return nil }
func (m *memory) WriteAt(p []byte, off int64) error { copy(m.bytes[off:], p); return nil }
func (m *memory) read(p []byte, off int64) error    { return m.ReadAt(p, off) }
func (m *memory) fetch(_, _ int64)                  { m.fetches.Add(1) }
func (m *memory) drop(_, _ int64)                   { m.drops.Add(1) }

// stoppedClock stays at 0, so that every operation queues behind all earlier ones.
type stoppedClock struct{}

func (stoppedClock) Now() time.Duration      { return 0 }
func (stoppedClock) WaitUntil(time.Duration) {}

// inMemory returns a full device whose pages begin with their container's and their own number.
func inMemory(t testing.TB, text string, geo Geometry, clock Clock, copies int) (*Device, *memory) {
	model, err := ParseModel(text)
	require.NoError(t, err)
	store := &memory{bytes: make([]byte, geo.Bytes())}
	d := New(store, geo, model, clock)
	d.around = newReadAround(store, geo, uint64(copies*geo.Pages*PageSize*ramShare))
	p := Buffer(1)
	for c := range Container(geo.Containers) {
		for page := range geo.Pages {
			p[0], p[1] = byte(c), byte(page)
			require.NoError(t, d.Program(c, page, 1, p))
		}
	}
	return d, store
}

func readEitherWay(d *Device, c Container, page, pages int, p []byte) error {
	if d.ReadAround(c, page, pages, p) {
		return nil
	}
	return d.Read(c, page, pages, p)
}

func TestConcurrentCallsAreAllCounted(t *testing.T) {
	const readers, reads, pages, rewrites, copies = 4, 2000, 3, 50, 2
	geo := Geometry{Containers: 6, Pages: 64}
	for name, clock := range map[string]Clock{"real": RealClock(false), "stopped": stoppedClock{}} {
		for _, striping := range []string{"static", "container", "dynamic"} {
			t.Run(name+"-"+striping, func(t *testing.T) {
				d, store := inMemory(t, "ssd:striping="+striping, geo, clock, copies)
				var running sync.WaitGroup
				for reader := range uint64(readers) {
					running.Go(func() {
						rng, p := rand.New(rand.NewPCG(reader, 1)), Buffer(pages)
						for range reads {
							c, page := 1+rng.IntN(geo.Containers-1), rng.IntN(geo.Pages-pages)
							assert.NoError(t, readEitherWay(d, Container(c), page, pages, p))
							assert.Equal(t, []byte{byte(c), byte(page)}, p[:2])
						}
					})
				}
				for range rewrites {
					d.Erase(0)
					assert.NoError(t, d.Program(0, 0, geo.Pages, Buffer(geo.Pages)))
					assert.LessOrEqual(t, d.Stats().Reads, uint64(readers*reads*pages))
				}
				running.Wait()

				stats := d.Stats()
				require.EqualValues(t, readers*reads*pages, stats.Reads)
				require.EqualValues(t, (geo.Containers+rewrites)*geo.Pages, stats.Programs)
				require.EqualValues(t, rewrites, stats.Erasures)
				require.Positive(t, store.drops.Load())
				require.LessOrEqual(t, len(d.around.leases), copies)
				require.EqualValues(t, len(d.around.leases), store.fetches.Load()-store.drops.Load())
				if clock == (stoppedClock{}) {
					for i, load := range stats.Channels {
						require.EqualValues(t, load.Busy, d.array.channels[i].idleAt.Load(), "the queue of channel %d", i)
					}
				}
			})
		}
	}
}

// A read that needed either lock would hang here.
func TestReadsTakeNoLockOfTheWholeDevice(t *testing.T) {
	for _, striping := range []string{"static", "container", "dynamic"} {
		d, _ := inMemory(t, "ssd:striping="+striping, Geometry{Containers: 2, Pages: 64}, stoppedClock{}, 2)
		p := Buffer(1)
		for range 3 {
			d.ReadAround(0, 0, 1, p)
		}
		d.mu.Lock()
		d.around.mu.Lock()
		require.True(t, d.ReadAround(0, 1, 1, p))
		require.False(t, d.ReadAround(1, 1, 1, p))
		require.NoError(t, d.Read(1, 1, 1, p))
		d.around.mu.Unlock()
		d.mu.Unlock()
	}
}

func TestCountsAreTheSameWithAndWithoutQueues(t *testing.T) {
	geo := Geometry{Containers: 5, Pages: 50}
	for _, text := range []string{"ssd", "ssd:channels=3,stripe=4", "ssd:striping=container"} {
		var stats []Stats
		for _, clock := range []Clock{RealClock(false), new(VirtualClock)} {
			d, _ := inMemory(t, text, geo, clock, 0)
			rng, p := rand.New(rand.NewPCG(1, 1)), Buffer(geo.Pages)
			for range 500 {
				page := rng.IntN(geo.Pages)
				require.NoError(t, d.Read(Container(rng.IntN(geo.Containers)), page, 1+rng.IntN(geo.Pages-page), p))
			}
			d.Erase(2)
			require.NoError(t, d.WriteLabel(3, p[:PageSize]))
			stats = append(stats, d.Stats())
		}
		require.Equal(t, stats[0], stats[1], text)
	}
}

func TestEveryContainerHasItsOwnUse(t *testing.T) {
	for _, containers := range []int{1, ownLines + 1, ownLines*usesPerLine + 1} {
		r := newReadAround(nil, Geometry{Containers: containers, Pages: 1}, 0)
		for c := range Container(containers) {
			require.EqualValues(t, 1, r.useOf(c).Add(1))
		}
	}
}

// Run it with -cpu 1,2. Each reader has containers of its own, as readers of different files do.
func BenchmarkParallelRead(b *testing.B) {
	const each = 4
	geo := Geometry{Containers: 8 * each, Pages: 512}
	for _, way := range []struct {
		name  string
		clock Clock
		read  func(*Device, Container, int, int, []byte) error
	}{
		{"direct", RealClock(false), (*Device).Read},
		{"around", RealClock(false), readEitherWay},
		{"queued", stoppedClock{}, (*Device).Read},
	} {
		b.Run(way.name, func(b *testing.B) {
			d, _ := inMemory(b, "ssd", geo, way.clock, geo.Containers)
			var readers atomic.Int64
			b.ResetTimer()
			b.RunParallel(func(pb *testing.PB) {
				first, p := int(readers.Add(1))*each, Buffer(1)
				// So few pages stay in the processor's cache, and leave the device's own cost to be seen.
				for i := 0; pb.Next(); i++ {
					_ = way.read(d, Container((first+i%each)%geo.Containers), i/each%8, 1, p)
				}
			})
		})
	}
}
