package flashlog

import (
	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
)

// Object is whatever the log keeps a newest record of.
type Object interface {
	LogEntry() *Entry
	// AppendRecord appends the record of the present state. A commit calls it, under the lock.
	AppendRecord(p []byte) []byte
}

// Entry is the log's bookkeeping for one Object.
type Entry struct {
	// home holds the newest record, which has bytes bytes and is part of commit.
	home   *Container
	commit format.CommitNo
	// died is the first commit in which a gone object is a tombstone.
	died   format.CommitNo
	bytes  int32
	queued bool
	gone   bool
}

// LogEntry serves an Object that embeds its Entry.
func (e *Entry) LogEntry() *Entry { return e }

// Logged reports whether a commit has written a record of the object, and LoggedIn which did so last.
func (e *Entry) Logged() bool              { return e.home != nil }
func (e *Entry) LoggedIn() format.CommitNo { return e.commit }

// Queued reports whether the open commit will log the object.
func (e *Entry) Queued() bool { return e.queued }

// Gone reports whether the object has been buried.
func (e *Entry) Gone() bool { return e.gone }

// RecordBytes estimates a record whose size is not known yet.
const RecordBytes = 96

// objects is what the open commit will log, and what hides older records.
type objects struct {
	queued      []Object
	queuedBytes int
	nextID      format.ID

	horizon    format.CommitNo
	tombstones []Object
	sweep      *sweep
}

// NewID returns an id that no file or user record has had.
func (l *Log) NewID() format.ID {
	l.objects.nextID++
	return l.objects.nextID - 1
}

// Queue has the next commit log x as it then stands.
func (l *Log) Queue(x Object) {
	if e := x.LogEntry(); !e.queued && l.failure == nil {
		l.enlist(x, e)
	}
}

func (l *Log) enlist(x Object, e *Entry) {
	o := &l.objects
	e.queued = true
	// While an attestation is pending, Tend is on a timer anyway.
	if len(o.queued) == 0 && !l.commits.unattested {
		l.Busy.Raise()
	}
	o.queued = append(o.queued, x)
	if _, reserved := x.(*Container); !reserved {
		o.queuedBytes += max(int(e.bytes), RecordBytes)
	}
}

// Grow tells that the record of a queued object may be so much longer than its last.
func (l *Log) Grow(bytes int) { l.objects.queuedBytes += bytes }

// Crowded reports that the queued objects should be committed before more are added.
func (l *Log) Crowded() bool { return l.objects.queuedBytes > l.Flash.Pages*block.Size/8 }

// Bury turns x into a tombstone, which hides its older records.
func (l *Log) Bury(x Object) {
	e := x.LogEntry()
	if e.gone {
		return
	}
	e.gone, e.died = true, l.commits.open
	if l.failure != nil {
		l.forget(x)
	} else if e.home != nil {
		l.objects.tombstones = append(l.objects.tombstones, x)
		l.Queue(x)
	}
}

// house records that x's newest record is in k, or with a nil k that it has none.
func (s *Space) house(x Object, k *Container, bytes int, commit format.CommitNo) {
	e := x.LogEntry()
	old := e.home
	if old != nil {
		old.residentBytes -= int(e.bytes)
		s.costs.update(old)
	}
	e.home, e.bytes, e.commit = k, int32(bytes), commit
	if k != nil {
		k.residentBytes += bytes
		s.costs.update(k)
		if k != old {
			k.residents = append(k.residents, x)
		}
	}
}

// forget drops a tombstone from memory.
func (l *Log) forget(x Object) {
	l.Space.house(x, nil, 0, 0)
	if part, ok := x.(*userPart); ok {
		l.Users.forget(part)
	}
}

// sweep is a pass that logs all objects anew, so that the horizon can move up to its start.
type sweep struct {
	start format.CommitNo
	next  int
}

// SweepDue weighs a sweep's cost, which is every live object, against the tombstones
// that it frees. others counts the caller's objects, and the tombstones that it tolerates.
func (l *Log) SweepDue(others int) bool {
	return l.objects.sweep != nil || len(l.objects.tombstones) > others+l.Users.Parts()/2+len(l.Space.containers)
}

// Sweep queues a commit's worth of a sweep, and reports whether more is left.
func (l *Log) Sweep() (more bool) {
	o := &l.objects
	if o.sweep == nil {
		o.sweep = &sweep{start: l.commits.open}
	}
	s := o.sweep
	for ; s.next < len(l.Space.containers); s.next++ {
		k := &l.Space.containers[s.next]
		for _, x := range k.residents {
			if e := x.LogEntry(); e.home == k && e.commit < s.start && !e.gone {
				if l.Crowded() {
					return true
				}
				l.Queue(x)
			}
		}
	}
	o.horizon, o.sweep = s.start, nil
	var left []Object
	for _, x := range o.tombstones {
		switch e := x.LogEntry(); {
		case !e.gone || e.home == nil:
		case e.died > o.horizon:
			left = append(left, x)
		default:
			l.forget(x)
		}
	}
	o.tombstones = left
	return false
}
