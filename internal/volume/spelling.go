package volume

import (
	"slices"

	"github.com/hybridfs/hybridfs/hdd"
)

// Where backing ignores letter case, several paths lead to one entry, and removing
// one removes all. Recovery therefore owns each entry under one spelling only.

// repeats reports whether l may be one of a file's entries again.
func (r *recovery) repeats(l link, entries []link) (bool, error) {
	if slices.Contains(entries, l) {
		return true, nil
	}
	for _, other := range entries {
		if other.dir != l.dir {
			continue
		}
		names, err := r.namesIn(l.dir)
		if err != nil || !names[l.name] || !names[other.name] {
			return true, err
		}
	}
	return false, nil
}

func (r *recovery) namesIn(dir *inode) (map[string]bool, error) {
	if names := r.listed[dir]; names != nil {
		return names, nil
	}
	names := map[string]bool{}
	r.listed[dir] = names
	err := dir.listing(func(h hdd.Handle) error {
		entries, err := h.List()
		for _, e := range entries {
			names[e.Name] = true
		}
		return err
	})
	if refused(err) {
		err = nil
	}
	return names, err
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
		if same, err := r.repeats(l, []link{entry}); err != nil {
			return err
		} else if same && !slices.Contains(f.wants, owned) {
			delete(r.owners, owned)
			f.at[i], r.owners[path] = path, f
			break
		}
	}
	return nil
}
