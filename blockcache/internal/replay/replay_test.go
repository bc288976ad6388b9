package replay

import (
	"log/slog"
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/event"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/blockcache/internal/lifecycle"
	"github.com/hybridfs/hybridfs/blockcache/internal/placement"
	"github.com/hybridfs/hybridfs/blockcache/internal/reader"
	"github.com/hybridfs/hybridfs/blockcache/internal/writeback"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

const capacity = 100

// rig plays events on one file, and lists what backing is asked for.
type rig struct {
	*Player
	t             *testing.T
	reads, writes []block.Range
}

func newRig(t *testing.T) *rig {
	lru, err := policy.Parse("lru")
	require.NoError(t, err)
	geo, pace, logger := placement.GeometryFor(lru, capacity, 32, 0), new(Pace), slog.New(slog.DiscardHandler)
	now := func() time.Time { return time.Unix(0, 0) }
	flash := &flashlog.Flash{Medium: Blank{}, Geometry: geo, Device: flashdev.New(nil, geo, flashdev.Model{}, new(flashdev.VirtualClock))}
	log := flashlog.New(flash, flashlog.Config{Streams: 1, Now: now})
	place := placement.New(log, placement.Config{Policy: lru, Capacity: capacity, Now: now, Pace: pace})
	files := writeback.New(log, place, reader.New(flash, place, nil, nil, logger), writeback.Config{
		Mode: writeback.Mode{Absorbs: true, Barrier: writeback.OnFlash}, Delay: time.Hour, StreamBytes: 1 << 40, RoundFiles: 8,
		Disk: Disk{}, Life: new(lifecycle.State), Now: now, Logger: logger,
	})
	log.StartBlank()
	r := &rig{t: t}
	r.Player = New(Rooms{Log: log, Placement: place, Files: files}, pace, func(write bool, _ policy.FileID, off, length int64) {
		if write {
			r.writes = append(r.writes, block.Covering(off, off+length))
		} else {
			r.reads = append(r.reads, block.Covering(off, off+length))
		}
	})
	t.Cleanup(func() { require.NoError(t, files.Check()) })
	return r
}

func blocks(from, to block.No) block.Range { return block.Range{From: from, To: to} }

func (r *rig) play(op event.Op, from, to block.No) {
	require.NoError(r.t, r.Apply(event.Over(op, 1, blocks(from, to), 0)))
}

func TestMissesThatAreNeighboursShareOneRead(t *testing.T) {
	r := newRig(t)
	r.play(event.Warm, 2, 4)
	require.NoError(t, r.Apply(event.Event{Op: event.Read, File: 1, Offset: 1, Length: 5 * block.Size}))
	require.Equal(t, []block.Range{blocks(2, 4), blocks(0, 2), blocks(4, 6)}, r.reads)
	require.Equal(t, Totals{Hits: 2, Misses: 4, BackingBytes: 6 * block.Size}, r.Totals)
}

func TestOneBlocksAdmissionMayEvictTheNext(t *testing.T) {
	r := newRig(t)
	for range 5 {
		r.play(event.Read, 0, capacity+1)
	}
	require.Zero(t, r.Totals.Hits)
	r.play(event.Read, 1, capacity+1)
	require.EqualValues(t, capacity, r.Totals.Hits)
}

func TestDirtyDataRestsUntilPressureOrTheEnd(t *testing.T) {
	r := newRig(t)
	r.play(event.Write, 0, 10)
	r.play(event.Barrier, 0, 0)
	require.Empty(t, r.writes)
	r.play(event.Write, 10, 60)
	require.Equal(t, []block.Range{blocks(0, 60)}, r.writes)

	r.play(event.Write, 0, 10)
	r.play(event.Discard, 2, 4)
	r.play(event.Truncate, 8, 8)
	require.NoError(t, r.Finish())
	require.Equal(t, []block.Range{blocks(0, 2), blocks(4, 8)}, r.writes[1:])

	r.play(event.Write, 0, 10)
	r.play(event.Delete, 0, 0)
	require.NoError(t, r.Finish())
	require.Len(t, r.writes, 3)
	require.Zero(t, r.Placement.Totals().Live)
}

func TestNoRoomHoldsForTheNextEventOnly(t *testing.T) {
	r := newRig(t)
	r.play(event.NoRoom, 2, 4)
	r.play(event.Read, 0, 4)
	require.Equal(t, 2, r.Placement.Totals().Live)
	r.play(event.Read, 0, 4)
	require.Equal(t, 4, r.Placement.Totals().Live)
	r.play(event.NoRoom, 8, 9)
	r.play(event.Write, 8, 9)
	require.Equal(t, []block.Range{blocks(8, 9)}, r.writes, "a write that found no room goes to backing")
}

func TestAFollowerLeavesCommitsAndRoundsToTheTrace(t *testing.T) {
	r := newRig(t)
	r.Follow()
	durable := r.Log.Durable()
	r.play(event.Write, 0, 60)
	r.play(event.Barrier, 0, 0)
	require.Empty(t, r.writes)
	require.Equal(t, durable, r.Log.Durable())
	r.play(event.Commit, 0, 0)
	require.Equal(t, durable+1, r.Log.Durable())

	r.play(event.Flushing, 0, 60)
	r.play(event.Write, 5, 6)
	r.play(event.WriteBack, 0, 0)
	require.Equal(t, 1, r.Placement.Totals().Dirty, "what is written during a round stays dirty")

	r.play(event.Flushing, 0, 60)
	require.NoError(t, r.Finish())
	require.Zero(t, r.Placement.Totals().Dirty)
}

func TestBadEventsAreRefused(t *testing.T) {
	r := newRig(t)
	for _, e := range []event.Event{{Offset: -1}, {Length: -1}, {Offset: math.MaxInt64, Length: 1}} {
		require.ErrorContains(t, r.Apply(e), "outside any file")
	}
	require.ErrorContains(t, r.Apply(event.Event{Op: 99}), "unknown operation 99")
}

// stillClock stays at now, however long anyone waits.
type stillClock struct{ now time.Duration }

func (c *stillClock) Now() time.Duration    { return c.now }
func (*stillClock) WaitUntil(time.Duration) {}

func TestTheClockNamesTheFirstReadThatStillWaits(t *testing.T) {
	wall := new(stillClock)
	c := &Clock{Clock: wall}
	read := func(stamp uint64, done time.Duration) uint64 {
		c.WaitUntil(done)
		return c.Complete(stamp)
	}
	require.Equal(t, []uint64{1, 2, 1, 2}, []uint64{read(1, 10), read(2, 30), read(3, 5), read(4, 20)})
	wall.now = 30
	require.EqualValues(t, 5, read(5, 31))
	require.Len(t, c.waiting, 1)
}
