package writeback

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/placement"
	"github.com/hybridfs/hybridfs/blockcache/internal/worker"
)

const stressBlocks, stressSteps, stressSpan = 160, 300, 12

// stamp fills one version of one block, and no other. 0 is a hole.
type stamp uint64

func render(stamps []stamp) (p []byte) {
	for _, s := range stamps {
		p = append(p, bytes.Repeat(binary.LittleEndian.AppendUint64(nil, uint64(s)), block.Size/8)...)
	}
	return p
}

// history is a file with one writer, and its blocks after each step. Steps after done and up to begun are under way.
type history struct {
	*File
	states      [stressSteps + 1][]stamp
	begun, done atomic.Int32
}

// step makes one change, and now and then has it made durable. It tells the readers where just before.
func (h *history) step(n int32, random *rand.Rand, readers chan<- int) (err error) {
	state, at := slices.Clone(h.states[n-1]), random.IntN(stressBlocks)
	end, kind := at+1+random.IntN(stressSpan), random.IntN(40)
	if kind == 0 {
		state, end = state[:min(at, len(state))], at
	}
	state = append(state, make([]stamp, max(end-len(state), 0))...)
	for b := at; b < end; b++ {
		state[b] = stamp(h.blocks.ID())<<32 | stamp(n)<<16 | stamp(b)
	}
	data, off := render(state[at:end]), block.Offset(block.No(at))
	h.states[n] = state
	h.begun.Store(n)
	readers <- at
	switch {
	case kind == 0:
		err = h.Truncate(off, 0)
	case kind < 5:
		_, err = h.Write(data, off, Direct)
	default:
		_, err = h.Write(data, off, 0)
	}
	if h.done.Store(n); err == nil && n%16 == 0 {
		_, err = h.Barrier(n%32 == 0)
	}
	return err
}

// verify reads from a block on. Each block, and the file's end, must be as in some state during the call.
func (h *history) verify(at int, p []byte) error {
	from := h.done.Load()
	n, err := h.Reader().Read(p, block.Offset(block.No(at)))
	states := h.states[from : h.begun.Load()+1]
	if err != nil {
		return err
	}
	if n < len(p) && !slices.ContainsFunc(states, func(s []stamp) bool { return len(s) <= at+n/block.Size }) {
		return fmt.Errorf("a read at block %d after step %d ends early, after %d bytes", at, from, n)
	}
	for i := range n / block.Size {
		page, b := block.Page(p, i), at+i
		got := stamp(binary.LittleEndian.Uint64(page))
		if !bytes.Equal(page[8:], page[:block.Size-8]) ||
			!slices.ContainsFunc(states, func(s []stamp) bool { return b < len(s) && s[b] == got }) {
			return fmt.Errorf("block %d of file %d starts with %#x after step %d", b, h.blocks.ID(), got, from)
		}
	}
	return nil
}

// The files are twice the cache, and the workers are those of a mount.
func TestReadersSeeTheRightBytesBesideWritersReclaimAndWriteBack(t *testing.T) {
	r := newRigOf(t, 15, placement.Background{})
	files := make([]history, 3)
	for i := range files {
		files[i].File = r.seed(fmt.Sprint(i), nil)
	}
	workers := worker.NewGroup(r.machine.Now)
	workers.Go(r.log.Busy, func() (time.Time, error) { return r.log.Tend(r.Tidy, r.place.Commit) })
	workers.Go(r.log.Low, func() (time.Time, error) { return time.Time{}, r.place.Reclaimer().Run() })
	workers.Go(r.Wake, r.RunDue)
	var running sync.WaitGroup
	for i := range files {
		h, changing := &files[i], make(chan int, 1)
		running.Go(func() {
			defer close(changing)
			random := rand.New(rand.NewPCG(1, uint64(i)))
			for n := int32(1); n <= stressSteps && !t.Failed(); n++ {
				assert.NoError(t, h.step(n, random, changing))
			}
		})
		for range 2 {
			running.Go(func() {
				p := make([]byte, stressSpan*block.Size)
				for at := range changing {
					for _, at := range []int{at, rand.IntN(stressBlocks), at} {
						assert.NoError(t, h.verify(at, p))
					}
				}
			})
		}
	}
	running.Wait()
	workers.Stop()

	require.NoError(t, r.log.Err())
	r.drain()
	for i := range files {
		want := render(files[i].states[stressSteps])
		require.True(t, bytes.Equal(want, r.read(files[i].File)), "file %d in the cache", i)
		require.True(t, bytes.Equal(want, r.onDisk(fmt.Sprint(i))), "file %d in backing", i)
	}
	require.Positive(t, r.log.Space.MostErases(), "containers were reused")
}
