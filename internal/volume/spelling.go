package volume

import (
	"slices"
	"strings"
	"time"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/volume/tree"
)

// Where backing ignores letter case, several paths lead to one entry, and removing
// one removes all. Recovery therefore owns each entry under one spelling only.

// spelt returns the name as the directory lists it. Two spellings of a path-keyed file would be two
// inodes, and an exclusive mount would trust each for ever. The caller holds the directory's entries.
func (v *Volume) spelt(l link) link {
	m, dir := v.tree.Load(), l.dir
	if !v.opts.Exclusive || !dir.pathKeyed || dir.exact.Load() || dir.id == 0 {
		return l
	}
	e := m.entryAt(l)
	if e.Exists() || e.State == tree.Absent && m.trusts(&e) {
		return l
	}
	v.mu.Lock()
	unlisted := dir.known.listedAt.IsZero()
	v.mu.Unlock()
	if unlisted && !m.lists(dir.id) {
		_, _ = v.listBacking(dir, true) // the lookup meets the error by itself
	}
	others := m.Spellings(l.key())
	if e = m.entryAt(l); e.Exists() || len(others) != 1 {
		return l
	}
	if _, err := ask(dir, true, l.stat); err != nil {
		return l
	}
	// Whoever keeps this spelling does not hear of changes made under the other.
	v.guessedAt.Store(new(time.Now()))
	return link{dir, others[0]}
}

// repeats reports whether l, which denotes attr, is one of the same file's entries again.
func (l link) repeats(attr hdd.Attr, entries []link) (bool, error) {
	for _, other := range entries {
		switch {
		case other.dir != l.dir:
		case other.name == l.name || attr.Nlink <= 1:
			return true, nil
		case strings.EqualFold(other.name, l.name):
			if both, err := l.dir.lists(l.name, other.name); !both {
				return true, err
			}
		}
	}
	return false, nil
}

// lists reports whether the directory is known to have both names, spelled just so.
func (in *inode) lists(one, other string) (both bool, err error) {
	err = in.listing(func(h hdd.Handle) error {
		entries, err := h.List()
		both = err == nil && len(slices.DeleteFunc(entries, func(e hdd.Entry) bool { return e.Name != one && e.Name != other })) == 2
		return err
	})
	if refused(err) {
		err = nil
	}
	return both, err
}

// respell lets a file that is to lose an entry own it as path, which resolves to l and attr.
func (r *recovery) respell(path string, l link, attr hdd.Attr) error {
	f := r.byIdentity[attr.ID]
	if f == nil || r.owners[path] != nil {
		return nil
	}
	for i, owned := range f.at {
		entry, err := r.link(owned)
		if err != nil {
			return err
		}
		if same, err := l.repeats(attr, []link{entry}); err != nil {
			return err
		} else if same && !slices.Contains(f.wants, owned) {
			delete(r.owners, owned)
			f.at[i], r.owners[path] = path, f
			break
		}
	}
	return nil
}
