package writeback

import (
	"errors"
	"fmt"
	"sync"
	"syscall"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/event"
	"github.com/hybridfs/hybridfs/blockcache/internal/evidence"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/blockcache/internal/placement"
	"github.com/hybridfs/hybridfs/blockcache/internal/reader"
	"github.com/hybridfs/hybridfs/hdd"
)

var (
	// ErrStale is returned for a file whose version was set aside, because someone else changed it in backing.
	ErrStale = fmt.Errorf("the file was changed directly in backing: %w", syscall.ESTALE)
	// ErrRemoved is for a Backing whose last name the caller has removed, and which it did not keep open.
	ErrRemoved = fmt.Errorf("the file was removed: %w", syscall.ESTALE)
)

// File is a regular file that the cache knows.
type File struct {
	m      *Manager
	entry  flashlog.Entry
	blocks placement.File
	state  format.FileState
	// open exists while the file is in use or in the backlog.
	open  *openFile
	users int32
	// loggedWriting is the Writing flag of the newest record.
	loggedWriting bool
	// An orphan has no name left, so it is never logged and never written back for its own sake.
	orphaned bool

	read                   reader.Counters
	backingBytes, barriers uint64
}

// openFile is the state of a file that is in use.
type openFile struct {
	changing, flushing, shaping sync.Mutex

	// These need no lock.
	reader reader.File
	edits  edits

	backing Backing
	traits  traits
	// version changes whenever bytes read from backing before may be out of date.
	version uint64
	// calledData is the block that SEEK_DATA gave last. SEEK_HOLE must agree, although
	// backing calls preallocated space data only until we drop its pages.
	calledData block.Range
	// stale is set for good once the file is not what backing has under its identity.
	stale bool
	// deserted is set on a file that someone else has removed, and that can still be read.
	deserted bool
	// writerAwaited is set once nobody can still be in the write that stamped the base.
	writerAwaited bool

	commits  commits
	writes   writes
	modified modified
	direct   directWrites
	syncs    failedSyncs
	progress progress
}

// traits are those of the file's file system. They do not change while it is open.
type traits struct {
	// unstable is set where identities are not stable.
	unstable bool
	quirks   hdd.Quirks
}

func traitsOf(attr hdd.Attr) traits { return traits{!attr.ID.Stable(), attr.Quirks} }

// commits names the commits that hold a file's changes.
type commits struct {
	// last has the last change, data the last one but to times, and cut the last truncation that backing is owed.
	last, data, cut format.CommitNo
	// Since announced, the log has had the Writing flag and the evidence, or the file's tombstone.
	announced format.CommitNo
}

// The methods below need the lock.

func (f *File) activate() *openFile {
	if f.open == nil {
		f.open = new(openFile)
		f.blocks.Activate()
		f.show()
		f.m.reader.Open(&f.open.reader, &f.blocks, (*source)(f), &f.read)
	}
	return f.open
}

func (f *File) setSize(size, backed int64) {
	f.state.Size, f.state.Backed = size, backed
	f.show()
}

func (f *File) makeStale() {
	f.open.stale = true
	f.show()
}

// show precedes a change to what the file's readers see. Hits then find the file as the transaction leaves it.
func (f *File) show() { f.m.place.Show(&f.blocks, f.sizeForHits()) }

func (f *File) sizeForHits() int64 {
	if f.open.stale {
		return placement.Hidden
	}
	return f.state.Size
}

// holdsData reports whether the cache has content that backing lacks.
func (f *File) holdsData() bool {
	return f.blocks.DirtyLen() > 0 || f.state.Is(format.Cut) || f.state.Size > f.state.Backed
}

func (f *File) needsRound() bool { return f.holdsData() || f.state.Is(format.Timed|format.Writing) }

// changed follows every change to the file's state or its dirty blocks.
func (f *File) changed() {
	m, w := f.m, f.open
	if !f.entry.Gone() && (f.entry.Logged() || f.blocks.Len() > 0 || f.holdsData() || f.blocks.Pinned() ||
		f.state.Is(format.Timed|format.Writing) && m.cfg.Mode.Absorbs) {
		m.log.Queue((*object)(f))
	}
	if w == nil {
		return
	}
	if f.entry.Queued() {
		w.commits.last = m.log.Open()
	}
	if f.needsRound() && !f.orphaned && w.backing != nil {
		if m.backlog.owe(f) {
			m.log.Unsettle()
		}
	} else {
		m.backlog.pay(f)
	}
}

// reset takes backing as it is now. The file must hold no data that backing lacks.
func (f *File) reset(attr hdd.Attr) {
	w := f.open
	f.setSize(attr.Size, attr.Size)
	f.m.place.Remove(&f.blocks, block.All)
	f.state.Base, f.state.Mtime = format.FingerprintOf(attr), attr.Mtime
	f.state.Flags &^= format.Timed | format.Cut
	w.modified.truncations++
	w.version++
	w.calledData, w.modified.samples, w.writerAwaited = block.Range{}, evidence.Samples{}, attr.Size == 0
	if w.modified.evidence != nil {
		f.restartEvidence()
	}
	f.changed()
}

func (f *File) record(op event.Op, off, length int64) {
	f.m.cfg.Events.Record(event.Event{Op: op, File: f.blocks.ID(), Offset: off, Length: length, Size: f.state.Size})
}

func (f *File) countBackingBytes(n int) {
	f.backingBytes += uint64(n)
	f.m.totals.BackingBytes += uint64(n)
}

// The methods below take the lock.

func (f *File) backing() Backing {
	f.m.place.Lock()
	defer f.m.place.Unlock()
	return f.open.backing
}

func (f *File) size() int64 {
	f.m.place.Lock()
	defer f.m.place.Unlock()
	return f.state.Size
}

// use runs do with an open handle.
func (f *File) use(access hdd.Access, do func(h hdd.Handle) error) error {
	backing := f.backing()
	h, err := backing.Acquire(access)
	if errors.Is(err, hdd.ErrGone) {
		return ErrStale
	} else if err != nil {
		return err
	}
	defer backing.Release()
	return do(h)
}

// object is a File as the log sees it.
type object File

func (o *object) LogEntry() *flashlog.Entry { return &o.entry }

func (o *object) AppendRecord(p []byte) []byte {
	r := format.FileRecord{ID: o.blocks.ID(), Gone: o.entry.Gone(), FileState: o.state}
	if r.Gone {
		return r.Append(p)
	}
	if o.blocks.Pinned() {
		r.Flags |= format.Pinned
	}
	if w := o.open; w != nil {
		if r.Evidence = w.modified.evidence.Logged(); r.Is(format.Writing) && !o.loggedWriting {
			w.commits.announced = o.m.log.Open()
		}
	}
	o.loggedWriting = r.Is(format.Writing)
	return r.Append(p)
}

// owner is a File as the placement sees it.
type owner File

func fileOf(blocks *placement.File) *File { return (*File)(blocks.Owner().(*owner)) }

func (o *owner) Stored(b block.No, overtakes bool) {
	f := (*File)(o)
	if overtakes {
		// Backing may get either version, and a crash leaves the log with one.
		f.loosen(block.Only(b))
	}
	if !f.entry.Logged() && !f.entry.Queued() {
		f.changed()
	}
}

func (o *owner) Emptied() {
	if o.users == 0 {
		o.m.table.unused = append(o.m.table.unused, (*File)(o))
	}
}

// source is a File as the read path sees it.
type source File

func (s *source) View() reader.View {
	w := s.open
	view := reader.View{Size: s.state.Size, Backed: s.state.Backed, Version: w.version,
		Changing: w.direct.running, Fillable: !w.direct.running && !w.direct.distrusted}
	if w.stale {
		view.Err = ErrStale
	}
	return view
}

func (s *source) ReadBacking(read func(hdd.Handle) error) error {
	f := (*File)(s)
	fromBacking := func() error {
		return f.use(hdd.ForRead, func(h hdd.Handle) error {
			f.awaitWriter(h)
			return read(h)
		})
	}
	if f.m.cfg.VerifyMisses {
		return f.verified(fromBacking)
	}
	return fromBacking()
}

func (s *source) Name() (string, bool) {
	if backing := (*File)(s).backing(); backing != nil {
		return backing.Name(), true
	}
	return "", false
}
