package flashlog

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/hybridfs/hybridfs/blockcache/internal/format"
)

// goneFile is a file's tombstone that a load has found.
type goneFile struct {
	Entry
	id format.ID
}

func (f *goneFile) AppendRecord(p []byte) []byte {
	return format.FileRecord{ID: f.id, Gone: true}.Append(p)
}

// build turns the newest records into the log's state, and hands on the files and blocks.
func (ld *loader) build(into Restorer) {
	l, last := ld.log, ld.last.record
	if ld.last.commit < ld.synced {
		ld.lose("its last commit is unreadable")
	}
	l.commits.durable, l.commits.lastAlive = ld.last.commit, last.Alive
	l.objects.horizon, l.objects.nextID = last.Horizon, max(last.NextID, 1)
	if last.Wear.Pages > l.wear.before.Pages {
		l.wear.before = last.Wear
	}
	for _, id := range slices.Sorted(maps.Keys(ld.files)) {
		switch v := ld.files[id]; {
		case !ld.counts(v.origin, v.record.Gone):
			delete(ld.files, id)
		case v.record.Gone:
			ld.adopt(&goneFile{id: id}, v.origin, true)
			delete(ld.files, id)
		default:
			ld.adopt(into.RestoreFile(v.record), v.origin, false)
			l.objects.nextID = max(l.objects.nextID, id+1)
		}
	}
	for _, key := range slices.SortedFunc(maps.Keys(ld.users), func(a, b format.UserKey) int {
		return cmp.Or(cmp.Compare(a.ID, b.ID), cmp.Compare(a.Part, b.Part))
	}) {
		if v := ld.users[key]; ld.counts(v.origin, len(v.record.Value) == 0) {
			part := &userPart{UserRecord: v.record}
			l.Users.parts[key], l.Users.bytes = part, l.Users.bytes+len(part.Value)
			ld.adopt(part, v.origin, len(part.Value) == 0)
		}
	}
	for i, v := range ld.states {
		if k := &l.Space.containers[i]; v.home != nil && ld.counts(v.origin, false) {
			ld.adopt(k, v.origin, false)
			ld.buildContainer(k, v, into)
		}
	}
	for i := range l.Space.containers {
		k := &l.Space.containers[i]
		if k.state == format.Free && k.residentBytes > 0 {
			ld.lose(fmt.Sprintf("the state of container %d is unreadable", i))
		}
		l.Flash.Device.Restore(k.id, k.erases, k.epoch != 0 || ld.seen[i].epoch != 0)
	}
}

// counts is false for a record below the horizon, and for a tombstone in a container that was released
// after all that is found in it. Reclaim leaves one behind there once the horizon hides all that it did.
func (ld *loader) counts(o origin, tombstone bool) bool {
	home := ld.states[o.home.id]
	released := home.home != nil && home.record.State == format.Free && home.commit > o.home.lastCommit
	return o.commit >= ld.log.objects.horizon && (!tombstone || !released)
}

func (ld *loader) adopt(x Object, o origin, gone bool) {
	ld.log.Space.house(x, o.home, o.bytes, o.commit)
	if gone {
		x.LogEntry().gone, x.LogEntry().died = true, o.commit
		ld.log.objects.tombstones = append(ld.log.objects.tombstones, x)
	}
}

func (ld *loader) buildContainer(k *Container, v version[format.ContainerRecord], into Restorer) {
	r, seen := v.record, ld.seen[k.id]
	k.epoch, k.erases, k.stream = r.Epoch, r.Erases, r.Stream
	if r.State == format.Free {
		return
	}
	if seen.epoch != r.Epoch || seen.end < r.End || k.live == nil {
		ld.lose(fmt.Sprintf("records in container %d are unreadable", k.id))
		if seen.epoch != r.Epoch || k.live == nil {
			return
		}
	}
	if k.state, k.end = format.Abandoned, r.End; seen.summarised {
		k.state = format.Sealed
	} else if r.State == format.Sealed && v.commit <= ld.synced || r.State == format.Open && ld.super.Ending != format.EndedNever {
		ld.find(fmt.Sprintf("the summary of container %d is damaged", k.id))
	}
	// Logging its state anew, elsewhere, lets a later mount notice if its last header goes bad.
	if k.state != r.State {
		ld.log.Queue(k)
	}
	k.runs = slices.Clone(k.runs)
	for _, run := range k.runs {
		_, known := ld.files[run.key(0).File]
		for i := range run.count() {
			page, state := run.page()+i, Clean
			if r.Dirty != nil && r.Dirty.Has(page) {
				state = Dirty
			}
			switch {
			case r.Live == nil || !r.Live.Has(page):
			case !known:
				ld.log.Queue(k)
			case k.live.Has(page) || !into.RestoreBlock(run.key(i), k, page, state == Dirty):
				ld.lose(fmt.Sprintf("container %d holds a block that cannot exist", k.id))
			default:
				k.set(page, state)
			}
		}
	}
}
