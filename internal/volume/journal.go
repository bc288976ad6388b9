package volume

import (
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
)

// stamp orders the changes that have been applied to backing.
type stamp uint64

// unapplied is the stamp of a change that is noted but not yet made.
const unapplied = stamp(math.MaxUint64)

// journal tracks what backing has not made durable yet.
type journal struct {
	// straightening keeps a checkpoint from returning while another is still setting its notes straight.
	straightening sync.Mutex

	mu sync.Mutex
	// clock is the last stamp. It may be read without the lock.
	clock atomic.Uint64
	// All changes up to synced are durable. A checkpoint has been begun for those up to begun.
	synced, begun stamp
	// unsynced holds the directories whose entries changed, and the inodes whose attributes did.
	unsynced map[*inode]struct{}
	// unlogged is the last change to names that no note records, and reason says what it was.
	unlogged stamp
	reason   string

	records map[*record]struct{}
	// unretired are the records that say more than where their file is.
	unretired map[*record]struct{}
	widened   []widenedNote
	// vacated is the last change that took a path-keyed file from a path that the log may still give for it.
	vacated stamp
	// renamed is the last unlogged rename, or name left by a failed call. Until it is synced, a power cut may take away any path that a new note would give.
	renamed stamp
	// removal is the commit of the last unlink that may have reached the disk before the log.
	removal blockcache.Ticket
}

func newJournal() journal {
	return journal{unsynced: map[*inode]struct{}{}, records: map[*record]struct{}{}, unretired: map[*record]struct{}{}}
}

// record keeps a file's inode, and so its path, while it needs write-back or has names to retire.
type record struct {
	fileNote
	id blockcache.ID
	// inode is nil once the file is deleted.
	inode *inode
	// noted is set while the log has a note for it, first put in commit born.
	noted bool
	born  blockcache.Ticket
	// left holds the stamp at which the file lost each of its former names.
	left                    []stamp
	created, moved, altered stamp
	// volatileUntil is the last unlogged change on which the file's place may depend.
	volatileUntil stamp
	// settled is the commit since which replay no longer makes the file anew.
	settled blockcache.Ticket
	// unparted is the commit since which the note no longer says how the deleted file was left.
	unparted blockcache.Ticket
	// stranded is set while the file has only names that we do not know.
	stranded bool
	// busy counts the changes that are noted but not yet made.
	busy int
	// writable is set once backing has opened the file for writing, and touchable once it has not ruled out new times.
	writable, touchable bool
}

// The functions below need journal.mu.

func (j *journal) tick() stamp { return stamp(j.clock.Add(1)) }

func (j *journal) now() stamp { return stamp(j.clock.Load()) }

// touch records that the inodes have changed and need a sync.
func (v *Volume) touch(at stamp, inodes ...*inode) {
	j := &v.journal
	for _, in := range inodes {
		if in.file == nil && !in.isDir() {
			continue
		}
		if _, listed := j.unsynced[in]; !listed {
			j.unsynced[in] = struct{}{}
			v.hold(in)
			v.wakeCheckpoint()
		}
		in.altered = at
	}
}

// recordOf returns the inode's record, and makes one if need be. It puts no note.
func (v *Volume) recordOf(in *inode) *record {
	if in.record == nil {
		in.record = &record{id: in.file.Status().ID, inode: in}
		v.journal.records[in.record] = struct{}{}
		v.hold(in)
		v.wakeCheckpoint()
	}
	if r := in.record; !r.noted || r.stranded {
		v.locateRecord(r)
		r.stranded = r.stranded && len(r.wants) == 0
	}
	return in.record
}

// prove has the next barrier sync what someone else did to a file, since the log builds on it.
func (v *Volume) prove(in *inode) {
	var chain []*inode
	v.mu.Lock()
	if in.unproven {
		chain, in.unproven = []*inode{in}, false
		for at := in; len(at.links) > 0; at = at.links[0].dir {
			chain = append(chain, at.links[0].dir)
		}
	}
	v.mu.Unlock()
	if len(chain) > 0 && v.journaling {
		at := v.journal.tick()
		v.touch(at, chain...)
		in.named, in.unlogged = at, at
	}
}

// locateRecord has the record name the file's first known path and no other.
func (v *Volume) locateRecord(r *record) {
	v.mu.Lock()
	defer v.mu.Unlock()
	r.identity, r.top, r.wants = r.inode.identity, r.inode.top(), nil
	if !r.is(flagAttrs | flagCreated) {
		r.setAttrs(r.inode.lastSeen)
	}
	for _, l := range r.inode.links {
		if path, ok := l.path(); ok {
			r.wants = []string{path}
			return
		}
	}
}

// notable reports whether a note can say where the file is.
func (v *Volume) notable(r *record) bool {
	return v.journaling && v.journal.renamed <= v.journal.synced && len(r.wants) > 0 && r.size() <= v.cache.Status().MaxRecordBytes
}

// putNote logs a note that belongs to no record.
func (v *Volume) putNote(note blockcache.Record) {
	v.cache.Apply(blockcache.Tx{Records: []blockcache.Record{note}})
}

// put logs the records in one snapshot. A record that is not noted is taken out of the log.
func (v *Volume) put(unlinked *blockcache.File, records ...*record) blockcache.Ticket {
	notes := make([]blockcache.Record, len(records))
	for i, r := range records {
		if notes[i].ID = r.id; r.noted {
			notes[i].Value = r.encode()
		}
		if r.noted && r.flags != 0 {
			v.journal.unretired[r] = struct{}{}
		} else {
			delete(v.journal.unretired, r)
		}
	}
	ticket := v.cache.Apply(blockcache.Tx{Records: notes, Unlink: unlinked})
	for _, r := range records {
		if r.born == 0 {
			r.born = ticket
		}
	}
	return ticket
}

// drop forgets a record, and returns the inode that the caller must release.
func (v *Volume) drop(r *record) *inode {
	if r.noted {
		r.noted = false
		v.put(nil, r)
	}
	delete(v.journal.records, r)
	in := r.inode
	if in != nil {
		in.record, r.inode = nil, nil
	}
	return in
}

func (r *record) lose(path string, at stamp) {
	r.wants = slices.DeleteFunc(r.wants, func(p string) bool { return p == path })
	r.forgetFormer(path)
	r.formers, r.left = append(r.formers, path), append(r.left, at)
}

func (r *record) gain(path string) {
	r.forgetFormer(path)
	if !slices.Contains(r.wants, path) {
		r.wants = append(r.wants, path)
	}
}

func (r *record) forgetFormer(path string) {
	if i := slices.Index(r.formers, path); i >= 0 {
		r.formers, r.left = slices.Delete(r.formers, i, i+1), slices.Delete(r.left, i, i+1)
	}
}

func (r *record) setAttrs(attr hdd.Attr) { r.mode, r.uid, r.gid = attr.Mode&0o7777, attr.UID, attr.GID }

// The functions below take journal.mu.

// settled reports that backing needs nothing more.
func (j *journal) settled() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return len(j.records)+len(j.unsynced) == 0
}

// carriesItsName reports whether only a sync of the file itself makes its name durable.
func (in *inode) carriesItsName() bool { return in.file != nil && in.quirks.Has(hdd.SyncsNamesByFile) }

// changedNames records a change to names that no note holds. in may be nil.
func (v *Volume) changedNames(reason string, in *inode, dirs ...*inode) {
	j := &v.journal
	j.mu.Lock()
	defer j.mu.Unlock()
	at := j.tick()
	v.touch(at, dirs...)
	if in != nil {
		in.named = at
		if in.carriesItsName() && !v.isUnlinked(in) {
			v.touch(at, in)
			in.unlogged = at
		}
	}
	// Without notes, a regular file's name concerns only its own barrier and its directory's.
	if v.journaling || in == nil || in.file == nil {
		j.unlogged, j.reason = at, reason
	}
}

// distrustPaths keeps new notes out of the log until all changes so far are synced.
func (v *Volume) distrustPaths() {
	j := &v.journal
	j.mu.Lock()
	defer j.mu.Unlock()
	j.renamed = j.now()
}

// changedAttrs records a change to an inode's attributes. It is logged if a note can hold all of it.
// after is the zero Attr if the outcome is unknown.
func (v *Volume) changedAttrs(in *inode, after hdd.Attr, modeAndOwnerOnly bool) {
	j := &v.journal
	j.mu.Lock()
	defer j.mu.Unlock()
	at := j.tick()
	v.touch(at, in)
	if in.file != nil && v.journaling && !in.pathKeyed && after.Nlink > 0 {
		if r := v.recordOf(in); v.notable(r) {
			r.setAttrs(after)
			r.flags, r.altered, r.noted = r.flags|flagAttrs, at, true
			if v.put(nil, r); !modeAndOwnerOnly {
				in.unlogged = at
			}
			return
		}
	}
	if in.unlogged = at; in.record != nil && in.record.noted {
		in.misnoted = at
	}
}

// created records a new regular file.
func (v *Volume) created(l link, in *inode, attr hdd.Attr, chowned bool) {
	j := &v.journal
	j.mu.Lock()
	logged := false
	if v.journaling && !in.pathKeyed {
		r := v.recordOf(in)
		r.writable = true
		if logged = v.notable(r); logged {
			at := j.tick()
			v.touch(at, l.dir)
			r.setAttrs(attr)
			r.mtime = attr.Mtime
			r.flags, r.noted, r.created, r.moved, in.named = flagMoved|flagCreated, true, at, at, at
			if j.unlogged > j.synced {
				r.flags, r.volatileUntil = r.flags|flagVolatile, j.unlogged
			}
			if chowned {
				v.touch(at, in)
				r.flags, r.altered = r.flags|flagAttrs, at
			}
			v.put(nil, r)
		}
	}
	in.unborn = in.carriesItsName()
	j.mu.Unlock()
	if !logged {
		v.changedNames(slowNames, in, l.dir)
		if chowned {
			v.changedAttrs(in, attr, true)
		}
	}
}
