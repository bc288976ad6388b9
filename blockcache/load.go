package blockcache

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

// Load reads a cache and writes nothing. If part of the log is gone, the cache
// holds what was left, Damage says so, and it cannot be started.
func Load(store flashdev.Store, cfg Config) (*Cache, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	labels, err := readLabels(store)
	if err != nil {
		return nil, err
	}
	layout := layoutOf(labels.super.geometry, cfg.Policy)
	if err := layout.validate(); err != nil {
		return nil, fmt.Errorf("policy %s: %w", cfg.Policy.Name(), err)
	}
	c := newCache(store, layout, cfg)
	c.labels, c.id, c.wear.before = labels, labels.super.id, labels.super.wear
	if labels.damaged {
		c.findings = append(c.findings, "one of the two superblocks is damaged")
	}
	l := loader{
		Cache: c, synced: labels.synced, seen: make([]seen, layout.Containers), tail: map[commitNo][]placedBatch{},
		states:       make([]version[containerRecord], layout.Containers),
		fileVersions: map[fileID]version[fileRecord]{}, noteVersions: map[noteKey]version[noteRecord]{},
	}
	// A cache that has never committed has nothing to find.
	if labels.synced > 0 || labels.super.ending == endedNever {
		if err := c.scanAll(l.take); err != nil {
			return nil, err
		}
	}
	if err := l.judgeTail(); err != nil {
		return nil, err
	}
	l.build()
	l.doubt()
	return c, nil
}

// Damage says what part of the log was lost, or is nil.
func (c *Cache) Damage() error { return c.damage }

// loader finds the newest version of every item in the commits that count.
type loader struct {
	*Cache
	// Commits up to synced count without further ado. Later ones wait in tail.
	synced commitNo
	tail   map[commitNo][]placedBatch
	last   version[commitRecord]
	// unread is the error of a page that could not be read. unsure is set if that page decides whether the last commit counts.
	unread error
	unsure bool

	seen         []seen
	states       []version[containerRecord]
	fileVersions map[fileID]version[fileRecord]
	noteVersions map[noteKey]version[noteRecord]
}

// seen is what the scan found in a container.
type seen struct {
	epoch      epoch
	summarised bool
	hides      bool
	// Batches that count cover the pages up to end without a gap.
	end int
}

type placedBatch struct {
	batch
	container *container
}

// version is a record and where it stands in the log.
type version[T containerRecord | fileRecord | noteRecord | commitRecord] struct {
	record T
	commit commitNo
	home   *container
	epoch  epoch
	bytes  int
}

// supersedes relies on items going to one stream, and on a container's batches being applied in order.
func (v version[T]) supersedes(old version[T]) bool {
	return v.commit > old.commit || v.commit == old.commit && v.epoch >= old.epoch
}

func (l *loader) take(f found) error {
	k := &l.containers[f.id]
	l.seen[f.id] = seen{epoch: f.epoch, summarised: f.summarised, hides: f.hides}
	l.unread = cmp.Or(l.unread, f.unread)
	for _, b := range f.batches {
		switch s := &l.labels.super; {
		case s.voided(b.commit):
		case b.commit <= l.synced:
			if err := l.apply(placedBatch{b, k}); err != nil {
				return err
			}
		case s.ending == endedNever:
			l.tail[b.commit] = append(l.tail[b.commit], placedBatch{b, k})
		}
	}
	return nil
}

// judgeTail applies the commits that are not known to have been synced. They
// run one after the other, so if one was ended, those before it were synced,
// and only the last one that was ended can be incomplete.
func (l *loader) judgeTail() error {
	commits := slices.Sorted(maps.Keys(l.tail))
	for len(commits) > 0 {
		newest := commits[len(commits)-1]
		ended, whole, err := l.inspect(l.tail[newest])
		if err != nil {
			return err
		}
		if !whole {
			commits = commits[:len(commits)-1]
		}
		if ended {
			// A mount's first commit follows one of an earlier mount, which the superblock names.
			if before := newest - 1; uint64(before)%(1<<mountShift) != 0 {
				l.synced = max(l.synced, before)
			}
			break
		}
	}
	for _, n := range commits {
		for _, b := range l.tail[n] {
			if err := l.apply(b); err != nil {
				return err
			}
		}
	}
	return nil
}

// inspect reports whether a commit was ended, and whether all its batches and blocks reached flash.
func (l *loader) inspect(batches []placedBatch) (ended, whole bool, err error) {
	all := make([]records, len(batches))
	for i, b := range batches {
		if all[i], err = decodeRecords(b.batch, l.layout.Geometry); err != nil {
			return false, false, err
		}
		if end := all[i].commit; end != nil {
			ended, whole = true, end.batches == len(batches)
		}
	}
	buffer := flashdev.Buffer(l.layout.Pages)
	for i := 0; i < len(batches) && whole; i++ {
		b := batches[i]
		if b.pages == 0 {
			continue
		}
		bad := l.readPages(b.container.id, b.page+1, b.pages, pagesOf(buffer, b.page+1, b.pages))
		if err := bad.fatal(); err != nil {
			return false, false, err
		}
		for _, r := range all[i].data {
			for j := 0; j < r.count() && !r.bad; j++ {
				if err := bad.errorAt(r.page + j); err != nil {
					l.unread, l.unsure = err, true
				} else {
					whole = whole && checksum(pageOf(buffer, r.page+j)) == r.sum(j)
				}
			}
		}
	}
	return ended, whole, nil
}

func (l *loader) apply(b placedBatch) error {
	all, err := decodeRecords(b.batch, l.layout.Geometry)
	if err != nil {
		return err
	}
	k, seen := b.container, &l.seen[b.container.id]
	if k.live == nil {
		k.allocate(l.layout.Pages, true)
	}
	if b.page < seen.end {
		return fmt.Errorf("%w: batches overlap in container %d", ErrCorrupt, k.id)
	} else if b.page == seen.end {
		seen.end = b.end()
	}
	k.lastCommit = b.commit
	for _, r := range all.data {
		k.runs = append(k.runs, newRun(r.key, r.page, r.count()))
		for i := range r.count() {
			k.sums[r.page+i] = r.sum(i)
		}
	}
	for _, r := range all.containers {
		if v := (version[containerRecord]{r.record, b.commit, k, seen.epoch, r.bytes}); v.supersedes(l.states[r.record.id]) {
			v.record.live, v.record.dirty = bytes.Clone(v.record.live), bytes.Clone(v.record.dirty)
			l.states[r.record.id] = v
		}
	}
	for _, r := range all.files {
		if v := (version[fileRecord]{r.record, b.commit, k, seen.epoch, r.bytes}); v.supersedes(l.fileVersions[r.record.id]) {
			l.fileVersions[r.record.id] = v
		}
	}
	for _, r := range all.notes {
		if v := (version[noteRecord]{r.record, b.commit, k, seen.epoch, r.bytes}); v.supersedes(l.noteVersions[r.record.key]) {
			v.record.text = bytes.Clone(v.record.text)
			l.noteVersions[r.record.key] = v
		}
	}
	if all.commit != nil && b.commit > l.last.commit {
		l.last = version[commitRecord]{record: *all.commit, commit: b.commit}
	}
	return nil
}

func (l *loader) lose(format string, args ...any) {
	if l.damage == nil {
		l.damage = fmt.Errorf("%w: %s", ErrCorrupt, fmt.Sprintf(format, args...))
	}
}

// doubt keeps pages that could not be read from being taken for lost, or for the end of the log.
func (l *loader) doubt() {
	if l.unread == nil {
		return
	}
	for i, seen := range l.seen {
		// Only these containers can have taken a batch that no record mentions.
		state := l.states[i].record.state
		l.unsure = l.unsure || seen.hides && l.labels.super.ending == endedNever && (state == stateFree || state == stateOpen)
	}
	if l.damage != nil || l.unsure {
		l.damage = fmt.Errorf("%w: %w: %w", ErrCorrupt, ErrUnreadable, l.unread)
	} else {
		l.findings = append(l.findings, fmt.Sprintf("a page cannot be read: %v", l.unread))
	}
}

// build turns the newest versions into the engine's state.
func (l *loader) build() {
	last := l.last.record
	if l.last.commit < l.synced {
		l.lose("its last commit is unreadable")
	}
	l.durable, l.horizon, l.lastAlive = l.last.commit, last.horizon, last.alive
	l.nextFile = max(last.nextFile, 1)
	if last.wear.pages > l.wear.before.pages {
		l.wear.before = last.wear
	}
	for _, id := range slices.Sorted(maps.Keys(l.fileVersions)) {
		if v := l.fileVersions[id]; v.commit >= l.horizon && (!v.record.gone || !l.freed(v.home)) {
			l.buildFile(v)
		}
	}
	keys := slices.SortedFunc(maps.Keys(l.noteVersions), func(a, b noteKey) int {
		return cmp.Or(cmp.Compare(a.id, b.id), cmp.Compare(a.part, b.part))
	})
	for _, key := range keys {
		if v := l.noteVersions[key]; v.commit >= l.horizon && (len(v.record.text) > 0 || !l.freed(v.home)) {
			part := &notePart{key: key, text: v.record.text}
			l.notes[key], l.noteBytes = part, l.noteBytes+len(part.text)
			l.settle(part, v.home, v.bytes, v.commit, len(part.text) == 0)
		}
	}
	for i, v := range l.states {
		if k := &l.containers[i]; v.home != nil && v.commit >= l.horizon {
			l.settle(k, v.home, v.bytes, v.commit, false)
			l.buildContainer(k, v)
		}
	}
	for i := range l.containers {
		k := &l.containers[i]
		if k.state == stateFree && k.residentBytes > 0 {
			l.lose("the state of container %d is unreadable", i)
		}
		l.dev.Restore(k.id, k.erases, k.epoch != 0 || l.seen[i].epoch != 0)
	}
	for _, f := range l.files {
		if f.holdsData() || f.is(flagTimed) {
			w := f.working()
			w.absorbed, w.evidence = true, l.fileVersions[f.id].record.evidence
		}
	}
}

// freed reports whether the log says that k was emptied after all that is found in it.
// Reclaim leaves a tombstone behind there once the horizon hides all that it did.
func (l *loader) freed(k *container) bool {
	v := l.states[k.id]
	return v.home != nil && v.record.state == stateFree && v.commit > k.lastCommit
}

func (l *loader) settle(x logged, home *container, bytes int, commit commitNo, gone bool) {
	l.house(x, home, bytes, commit)
	if gone {
		x.entry().gone, x.entry().died = true, commit
		l.tombstones = append(l.tombstones, x)
	}
}

func (l *loader) buildFile(v version[fileRecord]) {
	f := &File{cache: l.Cache, id: v.record.id, fileState: v.record.fileState, loggedFlags: v.record.flags}
	l.settle(f, v.home, v.bytes, v.commit, v.record.gone)
	if !f.gone {
		// Of two files with one identity, the older had already been replaced.
		l.files[f.id], l.byIdentity[f.identity] = f, f
		l.nextFile = max(l.nextFile, f.id+1)
	}
}

func (l *loader) buildContainer(k *container, v version[containerRecord]) {
	r, seen := v.record, l.seen[k.id]
	k.epoch, k.erases, k.stream = r.epoch, r.erases, r.stream
	if r.state == stateFree {
		return
	}
	if seen.epoch != r.epoch || seen.end < r.end || k.live == nil {
		l.lose("records in container %d are unreadable", k.id)
		if seen.epoch != r.epoch || k.live == nil {
			return
		}
	}
	if k.state, k.end = stateAbandoned, r.end; seen.summarised {
		k.state = stateSealed
	} else if r.state == stateSealed && v.commit <= l.synced || r.state == stateOpen && l.labels.super.ending != endedNever {
		l.findings = append(l.findings, fmt.Sprintf("the summary of container %d is damaged", k.id))
	}
	// Logging its state anew, elsewhere, lets a later mount notice if its last header goes bad.
	if k.state != r.state {
		l.queue(k)
	}
	k.runs = slices.Clone(k.runs)
	has := func(bits []byte, page int) bool { return bits != nil && bits[page/8]>>(page%8)&1 != 0 }
	for _, run := range k.runs {
		f := l.files[run.file()]
		for i := range run.count() {
			page, b := run.page()+i, run.block()+blockNo(i)
			if !has(r.live, page) {
				continue
			}
			if f == nil {
				l.queue(k)
			} else if _, twice := f.index.get(b); twice || k.live.has(page) || b >= blocksFor(f.size) {
				l.lose("container %d holds a block that cannot exist", k.id)
			} else {
				l.occupy(f, b, k, page, blockFlags{dirty: has(r.dirty, page), flushing: f.is(flagWriting)})
			}
		}
	}
}

// prime readies a loaded cache for use: it drops what cannot be trusted, and shows the policy the rest.
func (c *Cache) prime() {
	for _, id := range slices.Sorted(maps.Keys(c.files)) {
		f := c.files[id]
		if f.work == nil && f.is(flagWriting) {
			c.removeRange(f, 0, endOfBlocks, true)
			// No fingerprint matches this one, so the logged flag can go whenever the file is next logged.
			f.flags, f.base = f.flags&flagPinned, fingerprint{size: unknownSize}
		}
		if f.blocks == 0 {
			c.unused = append(c.unused, f)
		}
	}
	var used []*container
	for i := range c.containers {
		if k := &c.containers[i]; k.state == stateFree {
			k.runs, k.sums = nil, nil
			c.free.Put(k.id, k.erases)
		} else {
			used = append(used, k)
		}
	}
	slices.SortFunc(used, func(a, b *container) int { return cmp.Compare(a.epoch, b.epoch) })
	for _, k := range used {
		c.costs.add(k)
		k.eachLive(func(key policy.Key, page int) {
			if !c.fileByID(key.File).is(flagPinned) {
				c.policy.Insert(key)
				c.adopt(key, k, page)
			}
		})
		if c.placer != nil {
			c.placer.Sealed(policy.Container(k.id), k.stream%policy.Stream(len(c.streams)))
		}
		c.sealRequested()
	}
	c.fitPolicy()
}
