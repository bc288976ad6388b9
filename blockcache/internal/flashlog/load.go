package flashlog

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

// Restorer takes what a load has found: first all files, in the order of their ids, and then their blocks.
type Restorer interface {
	// RestoreFile returns the object that stands for the file from now on.
	RestoreFile(r format.FileRecord) Object
	// RestoreBlock is told of a page that is live, and returns false if that block cannot exist.
	RestoreBlock(key policy.Key, k *Container, page int, dirty bool) bool
}

// Report is what was wrong with a log.
type Report struct {
	// Findings are the flaws that loading worked around. Damage is one that it could not, or nil.
	Findings []string
	Damage   error
}

// Load reads the log that the labels describe, with so many reads at once. It
// writes nothing, and needs no lock. With Damage, the log holds what was left.
func (l *Log) Load(labels *Labels, workers int, into Restorer) (Report, error) {
	l.Labels, l.wear.before = labels, labels.super.Wear
	ld := loader{
		log: l, super: labels.super, synced: labels.synced, tail: map[format.CommitNo][]placedBatch{},
		seen: make([]seen, l.Flash.Containers), states: make([]version[format.ContainerRecord], l.Flash.Containers),
		files: map[format.ID]version[format.FileRecord]{}, users: map[format.UserKey]version[format.UserRecord]{},
	}
	if labels.damaged {
		ld.find("one of the two superblocks is damaged")
	}
	// A cache that has never committed has nothing to find.
	if ld.synced > 0 || ld.super.Ending == format.EndedNever {
		if err := (scanner{l.Flash, labels.id}).scanAll(workers, ld.take); err != nil {
			return Report{}, err
		}
	}
	if err := ld.judgeTail(); err != nil {
		return Report{}, err
	}
	ld.build(into)
	ld.doubt()
	return ld.report, nil
}

// loader finds the newest record of every object in the commits that count.
type loader struct {
	log    *Log
	super  format.Superblock
	report Report
	// Commits up to synced count without further ado. Later ones wait in tail.
	synced format.CommitNo
	tail   map[format.CommitNo][]placedBatch
	last   version[format.CommitRecord]
	// unread is the error of a page that could not be read. unsure is set if that page decides whether the last commit counts.
	unread error
	unsure bool

	seen   []seen
	states []version[format.ContainerRecord]
	files  map[format.ID]version[format.FileRecord]
	users  map[format.UserKey]version[format.UserRecord]
}

// seen is what the scan found in a container.
type seen struct {
	epoch      format.Epoch
	summarised bool
	hides      bool
	// Batches that count cover the pages up to end without a gap.
	end int
}

type placedBatch struct {
	format.Batch
	container *Container
}

// origin is where a record stands in the log.
type origin struct {
	commit format.CommitNo
	home   *Container
	epoch  format.Epoch
	bytes  int
}

// supersedes relies on records going to one stream, and on a container's batches being applied in order.
func (o origin) supersedes(old origin) bool {
	return o.commit > old.commit || o.commit == old.commit && o.epoch >= old.epoch
}

type version[T format.ContainerRecord | format.FileRecord | format.UserRecord | format.CommitRecord] struct {
	record T
	origin
}

func (ld *loader) take(f found) error {
	k := ld.log.Space.Container(f.id)
	ld.seen[f.id] = seen{epoch: f.epoch, summarised: f.summarised, hides: f.hides}
	ld.unread = cmp.Or(ld.unread, f.unread)
	for _, b := range f.batches {
		switch {
		case ld.super.Voided(b.Commit):
		case b.Commit <= ld.synced:
			if err := ld.apply(placedBatch{b, k}); err != nil {
				return err
			}
		case ld.super.Ending == format.EndedNever:
			ld.tail[b.Commit] = append(ld.tail[b.Commit], placedBatch{b, k})
		}
	}
	return nil
}

// judgeTail applies the commits that are not known to have been synced. They
// run one after the other, so if one was ended, those before it were synced,
// and only the last one that was ended can be incomplete.
func (ld *loader) judgeTail() error {
	commits := slices.Sorted(maps.Keys(ld.tail))
	for len(commits) > 0 {
		newest := commits[len(commits)-1]
		ended, whole, err := ld.inspect(ld.tail[newest])
		if err != nil {
			return err
		}
		if !whole {
			commits = commits[:len(commits)-1]
		}
		if ended {
			// A mount's first commit follows one of an earlier mount, which the superblock names.
			if before := newest - 1; uint64(before)%(1<<format.MountShift) != 0 {
				ld.synced = max(ld.synced, before)
			}
			break
		}
	}
	for _, n := range commits {
		for _, b := range ld.tail[n] {
			if err := ld.apply(b); err != nil {
				return err
			}
		}
	}
	return nil
}

// inspect reports whether a commit was ended, and whether all its batches and blocks reached flash.
func (ld *loader) inspect(batches []placedBatch) (ended, whole bool, err error) {
	flash := ld.log.Flash
	all := make([]format.Records, len(batches))
	for i, b := range batches {
		if all[i], err = format.DecodeRecords(b.Batch, flash.Geometry); err != nil {
			return false, false, err
		}
		if end := all[i].Commit; end != nil {
			ended, whole = true, end.Batches == len(batches)
		}
	}
	buffer := flashdev.Buffer(flash.Pages)
	for i := 0; i < len(batches) && whole; i++ {
		b := batches[i]
		if b.Pages == 0 {
			continue
		}
		bad := flash.Read(b.container.id, b.Page+1, b.Pages, block.Pages(buffer, b.Page+1, b.Pages))
		if err := bad.Fatal(); err != nil {
			return false, false, err
		}
		for _, r := range all[i].Data {
			for j := 0; j < r.Count() && !r.Damaged; j++ {
				if err := bad.At(r.Page + j); err != nil {
					ld.unread, ld.unsure = err, true
				} else {
					whole = whole && flash.Checksum(block.Page(buffer, r.Page+j)) == r.Sum(j)
				}
			}
		}
	}
	return ended, whole, nil
}

func (ld *loader) apply(b placedBatch) error {
	all, err := format.DecodeRecords(b.Batch, ld.log.Flash.Geometry)
	if err != nil {
		return err
	}
	k, seen := b.container, &ld.seen[b.container.id]
	if k.live == nil {
		k.renew(ld.log.Flash.Pages, 0)
	}
	if b.Page < seen.end {
		return fmt.Errorf("%w: batches overlap in container %d", format.ErrCorrupt, k.id)
	} else if b.Page == seen.end {
		seen.end = b.End()
	}
	k.lastCommit = b.Commit
	sums := k.use.Load().sums
	for _, r := range all.Data {
		k.runs = append(k.runs, newRun(r.Key, r.Page, r.Count()))
		for i := range r.Count() {
			sums[r.Page+i] = r.Sum(i)
		}
	}
	here := func(bytes int) origin { return origin{b.Commit, k, seen.epoch, bytes} }
	for _, r := range all.Containers {
		if o := here(r.Bytes); o.supersedes(ld.states[r.Record.ID].origin) {
			ld.states[r.Record.ID] = version[format.ContainerRecord]{r.Record, o}
		}
	}
	for _, r := range all.Files {
		if o := here(r.Bytes); o.supersedes(ld.files[r.Record.ID].origin) {
			ld.files[r.Record.ID] = version[format.FileRecord]{r.Record, o}
		}
	}
	for _, r := range all.Users {
		if o := here(r.Bytes); o.supersedes(ld.users[r.Record.Key].origin) {
			r.Record.Value = bytes.Clone(r.Record.Value)
			ld.users[r.Record.Key] = version[format.UserRecord]{r.Record, o}
		}
	}
	if all.Commit != nil && b.Commit > ld.last.commit {
		ld.last = version[format.CommitRecord]{*all.Commit, here(0)}
	}
	return nil
}

func (ld *loader) find(text string) { ld.report.Findings = append(ld.report.Findings, text) }

func (ld *loader) lose(text string) {
	if ld.report.Damage == nil {
		ld.report.Damage = fmt.Errorf("%w: %s", format.ErrCorrupt, text)
	}
}

// doubt keeps pages that could not be read from being taken for lost, or for the end of the log.
func (ld *loader) doubt() {
	if ld.unread == nil {
		return
	}
	for i, seen := range ld.seen {
		// Only these containers can have taken a batch that no record mentions.
		state := ld.states[i].record.State
		ld.unsure = ld.unsure || seen.hides && ld.super.Ending == format.EndedNever && (state == format.Free || state == format.Open)
	}
	if ld.report.Damage != nil || ld.unsure {
		ld.report.Damage = fmt.Errorf("%w: %w: %w", format.ErrCorrupt, ErrUnreadable, ld.unread)
	} else {
		ld.find(fmt.Sprintf("a page cannot be read: %v", ld.unread))
	}
}
