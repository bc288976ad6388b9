// Package replay drives the engine with events instead of bytes, for the simulator.
//
// The engine knows nothing of it. It comes in where a test would: as the medium,
// the clock, the pace and the backing that the rooms are built with.
//
// A Player has no timers. The log commits when a barrier, reclaim or an event asks
// for it, and dirty data is written back under pressure or at an event.
// Nothing here is safe for concurrent use.
package replay

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/event"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/blockcache/internal/placement"
	"github.com/hybridfs/hybridfs/blockcache/internal/ramtier"
	"github.com/hybridfs/hybridfs/blockcache/internal/writeback"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/policy"
)

// Rooms is an engine that was built with an Environment.
type Rooms struct {
	Log       *flashlog.Log
	Placement *placement.Placement
	Files     *writeback.Manager
	RAM       *ramtier.Tier
}

// BackingIO is told of each read and write of backing.
type BackingIO func(write bool, file policy.FileID, off, length int64)

// Totals count what the player does in the engine's place.
type Totals struct{ Hits, Misses, BackingBytes, Barriers uint64 }

// Player plays events.
type Player struct {
	Rooms
	Totals  Totals
	pace    *Pace
	backing BackingIO
	zeros   []byte

	files map[policy.FileID]*file
	last  *file
	// victim is chosen and not yet emptied.
	victim *flashlog.Container
}

// file is a file of the trace.
type file struct {
	*writeback.File
	id policy.FileID
	// size is 0 if the trace does not say.
	size int64
	// round is a write-back that a followed mount has begun and not finished.
	round *writeback.Round
}

// New returns a player for a started engine that runs at that pace.
func New(rooms Rooms, pace *Pace, backing BackingIO) *Player {
	return &Player{Rooms: rooms, pace: pace, backing: backing, zeros: make([]byte, block.ChunkBytes), files: map[policy.FileID]*file{}}
}

// Finish writes back what is dirty, and commits.
func (p *Player) Finish() error {
	var begun []*file
	for _, f := range p.files {
		if f.round != nil {
			begun = append(begun, f)
		}
	}
	slices.SortFunc(begun, func(a, b *file) int { return cmp.Compare(a.Blocks().ID(), b.Blocks().ID()) })
	for _, f := range begun {
		if err := f.endRound(); err != nil {
			return err
		}
	}
	p.pace.following = false
	if err := p.Files.Drain(context.Background(), nil, nil); err != nil {
		return err
	}
	return p.Placement.CommitAll()
}

// File opens a file of the trace, unless it is open.
func (p *Player) File(id policy.FileID) *writeback.File { return p.file(id).File }

// Close closes a file of the trace, which keeps its blocks.
func (p *Player) Close(id policy.FileID) {
	p.file(id).Close()
	delete(p.files, id)
	p.last = nil
}

func (p *Player) file(id policy.FileID) *file {
	if p.last != nil && p.last.id == id {
		return p.last
	}
	if p.last = p.files[id]; p.last == nil {
		p.last = &file{File: p.Files.Open(hdd.Identity{Inode: uint64(id)}, endless, backing{&handle{tell: p.backing, id: id}}), id: id}
		p.files[id] = p.last
	}
	return p.last
}

// Apply plays one event, and then does the background work that it has made due.
func (p *Player) Apply(e event.Event) error {
	if e.Offset < 0 || e.Length < 0 || e.Offset > endless.Size-e.Length {
		return fmt.Errorf("a request of %d bytes at offset %d lies outside any file", e.Length, e.Offset)
	}
	if e.Op == event.NoRoom {
		from := block.At(e.Offset)
		p.pace.refused = block.Range{From: from, To: from + block.At(min(e.Length, block.ChunkBytes))}
		return nil
	}
	err := p.Play(e)
	if p.pace.refused = (block.Range{}); err != nil {
		return err
	}
	return p.catchUp()
}

func (p *Player) catchUp() (err error) {
	place := p.Placement
	unlocked := func(work func() error) {
		if err == nil {
			place.Unlock()
			err = work()
			place.Lock()
		}
	}
	place.Lock()
	defer place.Unlock()
	if place.HasEvictedDirty() {
		unlocked(p.Files.RunEvicted)
	}
	if place.Totals().Dirty > 0 && p.Files.UnderPressure() && !p.pace.following {
		unlocked(func() error { _, err := p.Files.RunDue(); return err })
	}
	if p.Files.Untidy() {
		unlocked(func() error { p.Files.Tidy(); return nil })
	}
	if p.Log.Unwritten() {
		unlocked(p.Log.Program)
	}
	if place.Reclaimer().Due() && !p.pace.following {
		unlocked(place.Reclaimer().Run)
	}
	return cmp.Or(err, p.Log.Err())
}

// Play is Apply without the background work. A read or write covers every block from its first byte to its last.
func (p *Player) Play(e event.Event) error {
	switch e.Op {
	case event.Commit:
		return p.commit()
	case event.Victim:
		p.Placement.Lock()
		defer p.Placement.Unlock()
		p.chooseVictim()
		return nil
	case event.Reclaim:
		return p.reclaimTo(e.Offset)
	}
	f, r := p.file(e.File), block.Covering(e.Offset, e.Offset+e.Length)
	if f.size = e.Size; e.Length == 0 {
		r.To = r.From
	}
	switch e.Op {
	case event.Read, event.Warm:
		p.Placement.Lock()
		defer p.Placement.Unlock()
		return p.read(f, r, e.Op == event.Warm)
	case event.Write:
		return p.write(f, r)
	case event.Barrier:
		if p.pace.following {
			p.Totals.Barriers++ // its write-back and commit are events of their own
			return nil
		}
		_, err := f.Barrier(false)
		return err
	case event.Flushing:
		return p.beginRound(f, int(e.Length/block.Size))
	case event.WriteBack:
		if f.round != nil {
			return f.endRound()
		}
		return f.WriteBack()
	case event.Truncate:
		f.Drop(block.Onward(r.From))
	case event.Discard:
		f.Drop(r)
	case event.Delete:
		if err := f.endRound(); err != nil {
			return err
		}
		p.Files.Apply(writeback.Tx{Discard: f.File})
		p.Close(f.id)
	default:
		return fmt.Errorf("unknown operation %d", e.Op)
	}
	return nil
}

func (p *Player) write(f *file, r block.Range) error {
	var flags writeback.Flags
	if p.pace.refused.Len() > 0 {
		flags = writeback.Direct
	}
	for b := r.From; b < r.To; b += block.Chunk {
		if _, err := f.Write(block.Pages(p.zeros, 0, int(min(r.To-b, block.Chunk))), block.Offset(b), flags); err != nil {
			return err
		}
	}
	return nil
}
