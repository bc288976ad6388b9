package volume

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"syscall"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/volume/tree"
)

// recovery brings backing's names up to the log, and joins dirty files to them.
// It changes no note until backing is synced, so it can be cut short and run again.
type recovery struct {
	*Volume
	files  []*foundFile
	owners map[string]*foundFile
	// byIdentity holds the files that were found.
	byIdentity map[hdd.Identity]*foundFile
	// dirs holds each directory that a note mentions, or nil if there is none at that path.
	dirs map[string]*inode
	// withheld holds the paths that backing refused to give to another file.
	withheld  map[string]bool
	landmarks landmarks
	// These count what was done, for the log.
	replayed, attached, setAside int
}

// foundFile is a note, and where its file is now.
type foundFile struct {
	fileNote
	id blockcache.ID
	// file is nil unless backing is owed something.
	file *blockcache.File
	at   []string
	attr hdd.Attr
	// foreign is set if someone else has written the file since; replay then leaves it alone.
	foreign bool
	// remade is set if an empty file stands in for one that the disk lost.
	remade bool
	// differs is set if another file is at its path.
	differs bool
	// held is set if our version can neither go to backing nor be set aside.
	held bool
	// entries lead from the root to the file, if it was found in the tree.
	entries []tree.Entry
}

func (v *Volume) recover(m *memory) error {
	r := &recovery{
		Volume: v, owners: map[string]*foundFile{}, byIdentity: map[hdd.Identity]*foundFile{}, dirs: map[string]*inode{},
		withheld: map[string]bool{},
	}
	defer func() { v.release(slices.Collect(maps.Values(r.dirs))...) }()
	strays, err := r.read()
	if err != nil {
		return err
	}
	if v.opts.Detached {
		err = r.withoutBacking(m, strays)
	} else {
		err = r.withBacking(m, strays)
	}
	if err != nil {
		return err
	}
	// The notes that were just replayed must not be replayed over what comes next.
	if err := v.cache.Await(blockcache.AllChanges); err != nil || len(r.files)+len(strays) == 0 {
		return err
	}
	v.log.Info("recovered what the last mount left", "files_to_write_back", r.attached, "dirty_bytes", v.cache.Status().Owed,
		"names_replayed", r.replayed, "conflicts", r.setAside)
	return nil
}

func (r *recovery) withBacking(m *memory, strays []*foundFile) error {
	v := r.Volume
	if err := r.survey(); err != nil {
		return err
	}
	if err := v.beginTree(m); err != nil {
		return err
	}
	steps := []func(*foundFile) error{r.yield, r.place, r.clear, r.restoreAttrs}
	if v.revoked[allNotes] {
		// Backing has all that the notes record and more, so they only say where to look.
		steps = steps[:1]
		for _, f := range r.files {
			f.flags &^= flagVolatile
		}
	}
	if err := r.each(steps...); err != nil {
		return err
	}
	// After kill -9, all that backing shows may still be unsynced.
	if err := v.opts.Disk.SyncAll(); err != nil {
		return fmt.Errorf("sync the backing directory: %w", err)
	}
	if err := v.checkpoint(); err != nil {
		return fmt.Errorf("sync the backing directory: %w", err)
	}
	for _, f := range slices.Concat(r.files, strays) {
		if err := r.attach(f); err != nil {
			return fmt.Errorf("%q: %w", f.anyPath(), err)
		}
	}
	r.takeLandmarks()
	return nil
}

// survey finds the files and judges them. It changes nothing, and fails if these are not the right disks.
func (r *recovery) survey() error {
	steps := []func(*foundFile) error{r.find, r.checkNested, r.judge}
	if r.opts.Adopt {
		steps[1] = r.adopt
	}
	if err := r.each(steps...); err != nil {
		return err
	}
	return r.recognise()
}

// each takes all files through one step after the other.
func (r *recovery) each(steps ...func(*foundFile) error) error {
	for _, step := range steps {
		for _, f := range r.files {
			if err := step(f); err != nil {
				return fmt.Errorf("%q: %w", f.anyPath(), err)
			}
		}
	}
	return nil
}

// read pairs the notes with the recovered files, and returns the files that have no note.
func (r *recovery) read() (strays []*foundFile, err error) {
	byID := map[blockcache.ID]*foundFile{}
	for _, n := range r.cache.Records() {
		kind, note, err := decodeNote(n.Value)
		if err != nil {
			return nil, err
		}
		switch kind {
		case kindPin:
			r.pinned[note.identity] = n.ID
		case kindLandmarks:
			r.landmarks = landmarks{n.ID, decodeLandmarks(n.Value)}
		case kindFile:
			byID[n.ID] = &foundFile{fileNote: note, id: n.ID}
		}
	}
	r.files = slices.SortedFunc(maps.Values(byID), func(a, b *foundFile) int { return cmp.Compare(a.id, b.id) })
	for _, file := range r.cache.Recovered() {
		if f := byID[file.Status().ID]; f != nil {
			if f.file, f.held = file, file.Status().Unsaved; f.held {
				f.flags = 0
			}
			continue
		}
		stray := &foundFile{fileNote: fileNote{formers: []string{unnamed(file.Status().ID)}}, id: file.Status().ID, file: file}
		// Without a note, a change of size is synced on backing before it returns, so none was promised.
		if file.Counters().DirtyBytes == 0 {
			stray.flags = flagVolatile
		}
		strays = append(strays, stray)
	}
	return strays, nil
}

// link resolves a path's directory. Its dir is nil if that does not exist.
func (r *recovery) link(path string) (link, error) {
	parent, name := split(path)
	if parent == "" {
		return link{r.root, name}, nil
	}
	dir, known := r.dirs[parent]
	if !known {
		l, attr, found, err := r.stat(parent)
		if found && attr.IsDir() {
			dir, err = r.enter(l, attr, sighting{})
		}
		if err != nil {
			return link{}, err
		}
		r.dirs[parent] = dir
	}
	return link{dir, name}, nil
}

func (r *recovery) stat(path string) (l link, attr hdd.Attr, found bool, err error) {
	if l, err = r.link(path); err != nil || l.dir == nil {
		return l, attr, false, err
	}
	if attr, err = l.stat(); absent(err) {
		return l, attr, false, nil
	}
	return l, attr, err == nil, err
}

// parking is where a file waits while another takes its name.
func (f *foundFile) parking(near string) string {
	dir, _ := split(near)
	return join(dir, fmt.Sprintf(".hybridfs-%d", f.id))
}

// find looks for the file under every name that it may have.
func (r *recovery) find(f *foundFile) error {
	if f.held {
		return nil
	}
	candidates := slices.Concat(f.wants, f.formers)
	if f.is(flagMoved) {
		for _, path := range candidates {
			candidates = append(candidates, f.parking(path))
		}
	}
	f.at = nil
	var entries []link
	for _, path := range candidates {
		l, attr, found, err := r.stat(path)
		if err != nil {
			return err
		}
		if l.dir != nil && f.is(flagMoved) {
			r.changed(l.dir)
		}
		if !found || !attr.IsRegular() || !sameFile(attr.ID, f.identity) && (f.identity.Stable() || attr.ID.Stable()) {
			continue
		}
		if repeats, err := l.repeats(attr, entries); err != nil {
			return err
		} else if !repeats {
			entries, f.at, f.attr = append(entries, l), append(f.at, path), attr
			r.owners[path], r.byIdentity[attr.ID] = f, f
		}
	}
	return nil
}

// judge finds out whether someone else has written the file since the crash.
func (r *recovery) judge(f *foundFile) error {
	if len(f.at) == 0 {
		return nil
	} else if f.file == nil {
		f.foreign = f.parting != nil && f.parting.differs(f.attr)
		return nil
	} else if f.foreign = r.revoked[filePart(f.id)] || r.mayBeAnother(f); f.foreign {
		return nil
	}
	l, err := r.link(f.at[0])
	if err == nil {
		f.foreign, err = r.changedByOthers(f, l, f.attr)
	}
	return err
}

func (r *recovery) changedByOthers(f *foundFile, l link, attr hdd.Attr) (bool, error) {
	var h hdd.Handle
	defer func() {
		if h != nil {
			_ = h.Close() // nothing was written
		}
	}()
	changed, err := f.file.ChangedByOthers(attr, func(p []byte, off int64) (n int, err error) {
		if h == nil {
			err = l.dir.use(hdd.ForPath, func(dir hdd.Handle) (err error) {
				h, err = dir.Open(l.name, hdd.ForRead)
				return err
			})
		}
		if err != nil {
			return 0, err
		}
		return h.ReadAt(p, off)
	})
	if refused(err) {
		return true, nil // in doubt, both versions stay
	}
	return changed, err
}

// yield gives way to what someone else has written.
func (r *recovery) yield(f *foundFile) error {
	if f.foreign && f.file != nil {
		r.lose(f)
	}
	if f.foreign && f.deleted() {
		if f.flags = 0; !f.held {
			r.putNote(blockcache.Record{ID: f.id})
		}
	}
	return nil
}

// mayBeAnother reports a file that is known by its path alone, in a log that stopped following the paths.
func (r *recovery) mayBeAnother(f *foundFile) bool {
	return !f.identity.Stable() && r.revoked[allNotes]
}

// lose sets our version of a file aside. If there is no room, the engine keeps it and tries again.
func (r *recovery) lose(f *foundFile) {
	file := f.file
	defer file.Close()
	version := Version{Path: f.anyPath(), Reason: ReasonGone}
	if len(f.at) > 0 || f.differs {
		version.Reason = ReasonChanged
	}
	if f.mode != 0 {
		version.Owner = &Owner{f.mode, f.uid, f.gid}
	}
	if file.Status().HoldsData {
		r.setAside++
	}
	f.file, f.held = nil, file.Lose(lostFile{r.Volume, file, version}) != nil
}

func (r *recovery) changed(inodes ...*inode) {
	r.journal.mu.Lock()
	defer r.journal.mu.Unlock()
	r.touch(r.journal.tick(), inodes...)
}

// attach hands a file that needs write-back to the running volume, and drops every other note.
func (r *recovery) attach(f *foundFile) error {
	switch {
	case f.file == nil:
	case len(f.at) > 0:
		return r.reattach(f)
	case (f.deleted() || f.is(flagVolatile)) && !f.foreign && !f.held:
		r.cache.Apply(blockcache.Tx{Discard: f.file})
		f.file.Close()
	default:
		r.lose(f)
	}
	note := blockcache.Record{ID: f.id}
	if f.held {
		note.Value = (&fileNote{mode: f.mode, uid: f.uid, gid: f.gid, wants: []string{f.anyPath()}}).encode()
	}
	r.putNote(note)
	return nil
}

func (r *recovery) reattach(f *foundFile) error {
	l, attr, found, err := r.stat(f.at[0])
	if err != nil {
		return err
	} else if !found {
		return syscall.ESTALE
	}
	return r.reattachAt(f, l, attr)
}

func (r *recovery) reattachAt(f *foundFile, l link, attr hdd.Attr) error {
	in, err := r.enter(l, attr, sighting{recovered: f.file})
	if err != nil {
		return err
	}
	defer r.release(in)
	if in.file != f.file {
		// Two notes lead to one file. Only the first can be right.
		f.at, f.foreign = nil, true
		return r.attach(f)
	}
	r.journaling = true
	r.attached++
	r.journal.mu.Lock()
	rec := r.recordOf(in)
	r.journal.mu.Unlock()
	f.file.Reattach(in.cacheIdentity(), attr, in)
	r.journal.mu.Lock()
	defer r.journal.mu.Unlock()
	rec.noted = true
	r.put(nil, rec)
	return nil
}

// lostFile is a recovered file that has no place in backing.
type lostFile struct {
	volume  *Volume
	file    *blockcache.File
	version Version
}

func (lostFile) Acquire(hdd.Access) (hdd.Handle, error) { return nil, hdd.ErrGone }
func (lostFile) Release()                               {}
func (lostFile) Stat(hdd.Handle) (hdd.Attr, error)      { return hdd.Attr{}, hdd.ErrGone }
func (l lostFile) Name() string                         { return l.version.Path }
func (l lostFile) SetAside(f *blockcache.File) error    { return l.volume.saveAside(l.version, f) }
