package writeback

import (
	"bytes"
	"slices"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/evidence"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/policy"
)

// This file takes over the files that a load has found.

// Load reads the log, and restores its files and their blocks. No other call may be under way.
func (m *Manager) Load(labels *flashlog.Labels, workers int) (flashlog.Report, error) {
	r := restorer{m, map[*File]*format.Evidence{}}
	report, err := m.log.Load(labels, workers, r)
	for blocks := range m.place.Files() {
		if f := fileOf(blocks); f.holdsData() || f.state.Is(format.Timed) {
			w := f.activate()
			w.writes.absorbed, w.modified.evidence = true, evidence.Restore(r.evidence[f])
		}
	}
	return report, err
}

type restorer struct {
	m        *Manager
	evidence map[*File]*format.Evidence
}

// RestoreFile relies on the order of ids: of two files with one identity, the older had already been replaced.
func (r restorer) RestoreFile(found format.FileRecord) flashlog.Object {
	f := r.m.add(found.ID, found.FileState)
	r.m.place.SetPinned(&f.blocks, found.Is(format.Pinned))
	f.state.Flags, f.loggedWriting = found.Flags&^format.Pinned, found.Is(format.Writing)
	if found.Identity == imagesIdentity {
		r.m.images.adopt(f)
	}
	if found.Evidence != nil {
		r.evidence[f] = found.Evidence
	}
	return (*object)(f)
}

func (r restorer) RestoreBlock(key policy.Key, k *flashlog.Container, page int, dirty bool) bool {
	blocks := r.m.place.File(key.File)
	state := &fileOf(blocks).state
	return key.Block < block.Count(state.Size) && r.m.place.Restore(blocks, key.Block, k, page, dirty, state.Is(format.Writing))
}

// Start follows the log's. It drops what cannot be trusted, and shows the policy the rest.
func (m *Manager) Start() {
	m.place.Lock()
	defer m.place.Unlock()
	for _, f := range m.files() {
		if f.open == nil && f.state.Is(format.Writing) {
			m.place.Remove(&f.blocks, block.All)
			// No fingerprint matches this one, so the logged flag can go whenever the file is next logged.
			f.state.Flags, f.state.Base = 0, format.Fingerprint{Size: format.UnknownSize}
		}
		if f.blocks.Len() == 0 {
			m.table.unused = append(m.table.unused, f)
		}
	}
	m.place.Start()
}

// Stop drops the blocks of the orphans that are still open.
func (m *Manager) Stop() {
	m.place.Lock()
	defer m.place.Unlock()
	for blocks := range m.place.Files() {
		if fileOf(blocks).orphaned {
			m.place.Remove(blocks, block.All)
		}
	}
}

// Recovered opens and returns the files to which backing is still owed something.
func (m *Manager) Recovered() (files []*File) {
	m.place.Lock()
	defer m.place.Unlock()
	for blocks := range m.place.Files() {
		if f := fileOf(blocks); f.open != nil {
			f.users++
			files = append(files, f)
		}
	}
	slices.SortFunc(files, byID)
	return files
}

// Case is a recovered file for evidence to judge, but for how backing shows it.
func (f *File) Case() evidence.Case {
	f.m.place.Lock()
	defer f.m.place.Unlock()
	c := evidence.Case{State: f.state, Cached: (*cached)(f), LastAlive: f.m.log.LastAlive()}
	if f.open != nil {
		c.Evidence = f.open.modified.evidence
	}
	return c
}

// cached is a File as evidence sees it.
type cached File

func (c *cached) Runs(r block.Range) (clean, dirty []block.Range) {
	c.m.place.Lock()
	defer c.m.place.Unlock()
	for e := range c.blocks.Cached().Within(r) {
		if !c.blocks.DirtyIn(e.Range()) {
			clean = append(clean, e.Range())
		}
	}
	for e := range c.blocks.Dirty().Within(r) {
		dirty = append(dirty, e.Range())
	}
	return clean, dirty
}

func (c *cached) Blocks(r block.Range) []evidence.Block {
	all, buffer := make([]evidence.Block, r.Len()), block.GetChunk()
	defer block.PutChunk(buffer)
	_ = c.open.reader.EachCached(r, buffer, func(off int64, p []byte, readErr error) error {
		p = bytes.Clone(p)
		c.m.place.Lock()
		defer c.m.place.Unlock()
		for i := range len(p) / block.Size {
			b := block.At(off) + block.No(i)
			all[b-r.From] = evidence.Block{Data: block.Page(p, i), Clean: !c.blocks.DirtyIn(block.Only(b)), Unreadable: readErr != nil}
		}
		return nil
	})
	return all
}

// Lose sets aside a recovered file that cannot be put back in its place. After an
// error the file keeps its data, and write-back tries again.
func (f *File) Lose(backing Backing) error {
	f.m.place.Lock()
	f.open.backing = backing
	f.m.place.Unlock()
	if err := f.giveUp(); f.Status().HoldsData {
		return err
	}
	return nil
}

// Reattach joins a recovered file to the backing file that attr describes,
// which is the same one or an empty one made in its place.
func (f *File) Reattach(identity hdd.Identity, attr hdd.Attr, backing Backing) {
	m, w, s := f.m, f.open, &f.state
	m.place.LockForChange()
	defer m.place.Unlock()
	if s.Is(format.Writing) || s.Base != format.FingerprintOf(attr) {
		m.place.RemoveClean(&f.blocks, block.All)
	}
	switch {
	case s.Is(format.Cut):
		s.Backed = min(s.Backed, attr.Size)
	case s.Size == s.Backed:
		// Writes that bypassed the log count as far as they reached the disk.
		end := attr.Size
		for e := range f.blocks.Dirty().Within(block.Onward(block.At(attr.Size))) {
			end = max(end, min(block.Offset(e.End()), s.Size))
		}
		f.setSize(end, attr.Size)
	default:
		f.setSize(max(s.Size, attr.Size), attr.Size)
	}
	// Backing may be shorter than it was when these were cached.
	m.place.RemoveClean(&f.blocks, block.Onward(block.Count(s.Size)))
	m.table.unbind(f)
	m.disuse(m.table.byIdentity[identity])
	s.Identity, m.table.byIdentity[identity] = identity, f
	s.Base, w.backing, w.traits = format.FingerprintOf(attr), backing, traitsOf(attr)
	s.Flags |= format.Timed
	f.amend(w.modified.evidence.AllowSize(attr.Size))
	f.changed()
	m.backlog.hasten(f, m.cfg.Delay)
}
