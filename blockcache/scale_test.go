package blockcache

import (
	"bytes"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/placement"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/policy"
)

var scaleGiB = []int64{100, 1024}

func heapBytes() float64 {
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc)
}

// shape gives the i-th read of a load on a cache of so many blocks. No block is read twice.
type shape func(i, capacity int64) Event

var shapes = map[string]shape{
	"runs": func(i, _ int64) Event { return Event{File: 1, Offset: i * block.ChunkBytes, Length: block.ChunkBytes} },
	// The factor is prime, so the blocks come in no order and none twice.
	"scattered": func(i, capacity int64) Event {
		return Event{File: 1, Offset: i * 2654435761 % (20 * capacity) * block.Size, Length: block.Size}
	},
	"million-files": func(i, capacity int64) Event {
		return Event{File: policy.FileID(i + 1), Length: capacity / 1e6 * block.Size}
	},
}

// BenchmarkMemory reports the heap of a full cache on the device without bytes, policy state and checksums included.
func BenchmarkMemory(b *testing.B) {
	for _, gib := range scaleGiB {
		for _, name := range slices.Sorted(maps.Keys(shapes)) {
			b.Run(fmt.Sprintf("%dGiB/%s", gib, name), func(b *testing.B) {
				for b.Loop() {
					before := heapBytes()
					r := churned(b, gib, shapes[name])
					b.ReportMetric((heapBytes()-before)/float64(r.place.Totals().Live), "B/block")
					b.ReportMetric(float64(r.place.FileCount()), "files")
				}
			})
		}
	}
}

// churned fills a cache, and then misses as much again, so that the policy's history is full too.
func churned(b *testing.B, gib int64, read shape) *Replay {
	cfg := configFor(b, "auto", Through)
	layout, err := LayoutForBytes(gib<<30, cfg.Policy)
	require.NoError(b, err)
	r, err := NewReplay(cfg, layout, nil)
	require.NoError(b, err)
	for i := int64(0); r.player.Totals.Misses < 2*uint64(layout.Capacity); i++ {
		e := read(i, int64(layout.Capacity))
		if err := r.Apply(e); err != nil {
			b.Fatal(err)
		}
		if e.File > 1 {
			// As in a mount, a file that nobody uses keeps only its blocks.
			r.player.Close(e.File)
		}
	}
	require.NoError(b, r.Finish())
	return r
}

// recordStore keeps only the pages that are not zeros, so a cache of zero blocks takes little more than its summaries.
type recordStore struct {
	flashdev.Store
	size  int64
	pages map[int64][]byte
}

func (s *recordStore) ReadAt(p []byte, off int64) error {
	clear(p)
	for i := range len(p) / block.Size {
		copy(block.Page(p, i), s.pages[off/block.Size+int64(i)])
	}
	return nil
}

func (s *recordStore) WriteAt(p []byte, off int64) error {
	// Headers and labels open with a magic number, and a summary's last 40 bytes do.
	for i := range len(p) / block.Size {
		if page := block.Page(p, i); page[0] != 0 || page[block.Size-40] != 0 {
			s.pages[off/block.Size+int64(i)] = bytes.Clone(page)
		}
	}
	return nil
}

func (s *recordStore) Sync() error             { return nil }
func (s *recordStore) Size() (int64, error)    { return s.size, nil }
func (s *recordStore) Resize(size int64) error { s.size = size; return nil }

// fullCache is a closed cache that is full of one file.
func fullCache(b *testing.B, gib int64, cfg Config) flashdev.Store {
	store := &recordStore{pages: map[int64][]byte{}}
	layout, err := LayoutForBytes(gib<<30, cfg.Policy)
	require.NoError(b, err)
	require.NoError(b, Format(store, layout, nil, nil))
	c, err := Load(store, cfg)
	require.NoError(b, err)
	require.NoError(b, c.Start(new(bench)))
	c.Resume()
	f := c.Open(hdd.Identity{Inode: 1}, hdd.Attr{Size: gib << 30}, nil)
	blocks, zeros := f.inner().Blocks(), make([]byte, block.Size)
	for at := range block.No(layout.Capacity * 99 / 100) {
		c.place.Lock()
		if err := c.place.AwaitRoom(); err != nil {
			b.Fatal(err)
		}
		c.place.Store(blocks, blocks.Request(at, false, 0), zeros, 0, placement.Always)
		c.place.Unlock()
	}
	require.NoError(b, c.Close(true))
	return store
}

// BenchmarkLoad readies a full cache for use. Its own time is the processor's; the device's is modelled.
func BenchmarkLoad(b *testing.B) {
	for _, gib := range scaleGiB {
		b.Run(fmt.Sprintf("%dGiB", gib), func(b *testing.B) {
			cfg := configFor(b, "auto", Flush)
			store := fullCache(b, gib, cfg)
			for b.Loop() {
				c, err := Load(store, cfg)
				require.NoError(b, err)
				var busiest time.Duration
				for _, channel := range c.Stats().Flash.Channels {
					busiest = max(busiest, channel.Busy)
				}
				require.NoError(b, c.Start(new(bench)))
				b.ReportMetric(busiest.Seconds(), "device-s")
				b.ReportMetric(float64(c.Stats().Flash.Reads)/float64(c.layout().Containers), "pages/container")
			}
		})
	}
}
