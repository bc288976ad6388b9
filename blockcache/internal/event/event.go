// Package event is what the engine tells a Recorder, and what a replay plays back.
// Package blockcache exports and explains these names.
package event

import (
	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/policy"
)

// Op is the kind of an Event.
type Op uint8

// The values are stored in traces.
const (
	Read Op = iota
	Write
	Barrier
	Truncate
	Discard
	Delete
	Warm
	Commit
	WriteBack
	NoRoom
	Victim
	Reclaim
	Flushing
)

// Event is one thing that happened to the cache.
type Event struct {
	Op             Op
	File           policy.FileID
	Offset, Length int64
	Size           int64
}

// Over is an event on whole blocks of a file of that size.
func Over(op Op, file policy.FileID, r block.Range, size int64) Event {
	return Event{op, file, block.Offset(r.From), int64(r.Len()) * block.Size, size}
}

// Sink takes events under the log's lock. A nil Sink drops them.
type Sink func(Event)

// Record hands over one event.
func (s Sink) Record(e Event) {
	if s != nil {
		s(e)
	}
}
