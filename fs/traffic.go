package fs

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hybridfs/hybridfs/internal/control/stats"
	"github.com/hybridfs/hybridfs/internal/volume"
)

// maxWatchedFiles bounds a Watch that nobody reads.
const maxWatchedFiles = 1 << 16

// traffic counts what the kernel asks for. The zero value is ready.
type traffic struct {
	readBytes, writeBytes   atomic.Uint64
	reads, writes, barriers stats.Recorder

	watched atomic.Bool // spares requests the lock while nobody watches
	mu      sync.Mutex
	watches []*Watch
}

func (t *traffic) count(id uint64, read, written int) {
	t.readBytes.Add(uint64(read))
	t.writeBytes.Add(uint64(written))
	if !t.watched.Load() {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, w := range t.watches {
		if busy, ok := w.files[id]; ok || len(w.files) < maxWatchedFiles {
			busy.ReadBytes += uint64(read)
			busy.WriteBytes += uint64(written)
			w.files[id] = busy
		}
	}
}

func (t *traffic) snapshot() stats.Traffic {
	return stats.Traffic{
		ReadBytes:      t.readBytes.Load(),
		WriteBytes:     t.writeBytes.Load(),
		ReadLatency:    t.reads.Histogram(),
		WriteLatency:   t.writes.Histogram(),
		BarrierLatency: t.barriers.Histogram(),
	}
}

// Traffic returns what the kernel has asked for so far.
func (m *Mount) Traffic() stats.Traffic { return m.a.traffic.snapshot() }

// Watch counts traffic by file.
type Watch struct {
	a     *adapter
	files map[uint64]stats.Busy // under traffic.mu
}

// Watch starts counting. The caller must Close the result.
func (m *Mount) Watch() *Watch {
	w := &Watch{a: m.a, files: map[uint64]stats.Busy{}}
	t := &m.a.traffic
	t.mu.Lock()
	defer t.mu.Unlock()
	t.watches = append(t.watches, w)
	t.watched.Store(true)
	return w
}

// Busiest returns up to limit of the files that moved the most bytes since the last call.
func (w *Watch) Busiest(limit int) []stats.Busy {
	w.a.traffic.mu.Lock()
	files := w.files
	w.files = map[uint64]stats.Busy{}
	w.a.traffic.mu.Unlock()

	total := func(id uint64) uint64 { return files[id].ReadBytes + files[id].WriteBytes }
	var busiest []stats.Busy
	for _, id := range slices.SortedFunc(maps.Keys(files), func(x, y uint64) int { return cmp.Compare(total(y), total(x)) }) {
		if len(busiest) == limit {
			break
		}
		w.a.on(id, func(n *volume.Node) error {
			busy := files[id]
			busy.Path = w.a.vol.Path(n)
			busiest = append(busiest, busy)
			return nil
		})
	}
	return busiest
}

// Close stops the counting.
func (w *Watch) Close() {
	t := &w.a.traffic
	t.mu.Lock()
	defer t.mu.Unlock()
	t.watches = slices.DeleteFunc(t.watches, func(other *Watch) bool { return other == w })
	t.watched.Store(len(t.watches) > 0)
}
