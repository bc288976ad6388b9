package blockcache

import (
	"github.com/hybridfs/hybridfs/blockcache/internal/event"
	"github.com/hybridfs/hybridfs/policy"
)

// Op is the kind of an Event.
type Op uint8

// The events of a trace.
const (
	OpRead    = Op(event.Read)
	OpWrite   = Op(event.Write)
	OpBarrier = Op(event.Barrier)
	// OpTruncate has the new size in Offset.
	OpTruncate = Op(event.Truncate)
	// OpDiscard takes a range out of the cache.
	OpDiscard = Op(event.Discard)
	OpDelete  = Op(event.Delete)
	OpWarm    = Op(event.Warm)
	// OpCommit is a commit of the log.
	OpCommit = Op(event.Commit)
	// OpWriteBack is a finished round for the file.
	OpWriteBack = Op(event.WriteBack)
	// OpNoRoom says that flash could not take this part of the read or write that follows.
	OpNoRoom = Op(event.NoRoom)
	// OpVictim is the choice of a container to reclaim.
	OpVictim = Op(event.Victim)
	// OpReclaim is the emptying of that victim. Offset counts the pages that are free halfway through it.
	OpReclaim = Op(event.Reclaim)
	// OpFlushing is the start of a round for the file, which may take Length bytes.
	OpFlushing = Op(event.Flushing)
)

// Event is one thing that happened to the cache.
type Event struct {
	Op             Op
	File           policy.FileID
	Offset, Length int64
	// Size is the file's size, or 0 if it is not known.
	Size int64
}

// Recorder is told of every event, in the order in which the policy saw them.
// It is called under the cache's lock, and must never block. With one, each hit takes that lock.
type Recorder interface{ Record(Event) }

func (e Event) inner() event.Event {
	return event.Event{Op: event.Op(e.Op), File: e.File, Offset: e.Offset, Length: e.Length, Size: e.Size}
}

func sinkFor(r Recorder) event.Sink {
	if r == nil {
		return nil
	}
	return func(e event.Event) { r.Record(Event{Op(e.Op), e.File, e.Offset, e.Length, e.Size}) }
}
