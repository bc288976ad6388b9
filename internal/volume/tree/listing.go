package tree

import (
	"slices"
	"strings"

	"github.com/hybridfs/hybridfs/hdd"
)

// Standard says which listings will do.
type Standard struct {
	// Least is the oldest era. With 0, List gives the names that it has, and passes over what it does not know.
	Least Era
	// Sure rules out those with an unsure entry.
	Sure bool
}

// List offers add a directory's names after an offset, until add is full. It reads only the leaves
// that this takes. It reports false if it stopped because it does not know what comes next.
func (t *Tree) List(dir ID, after Offset, want Standard, add func(Name) bool) (known bool) {
	_, to := dir.span()
	for at := after.position(dir); at < to; {
		list, next, known := t.listLeaf(at, to, want)
		for _, name := range After(order(list), after) {
			if !add(name) {
				return true
			}
		}
		if at = next; !known {
			return false
		}
	}
	return true
}

// listLeaf returns the names from one position on as far as a leaf knows them, and where it stopped.
func (t *Tree) listLeaf(from, to position, want Standard) (list []Name, next position, known bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	l, next := t.find(from)
	if l == nil {
		return nil, next, want.Least == 0
	}
	if want.Least != 0 {
		s := l.spanAt(from)
		if next = s.to; s.era < want.Least {
			return nil, from, false
		}
	}
	records := l.between(from, min(next, to))
	list = make([]Name, 0, len(records))
	for _, r := range records {
		e := decodeEntry(r.value)
		if e.State == Unknown || e.Unsure && want.Sure {
			// Names at the same position may come after this one.
			return slices.DeleteFunc(list, func(n Name) bool { return n.Offset.position(r.at.dir()) == r.at }), r.at, false
		} else if e.Exists() {
			name := Name{Entry: hdd.Entry{Name: strings.Clone(r.name)}, Offset: OffsetOf(r.name)}
			name.take(&e)
			list = append(list, name)
		}
	}
	return list, next, true
}

func (n *Name) take(e *Entry) {
	n.Inode, n.Type, n.ID = e.Attr.ID.Inode, e.Kind(), e.ID
	n.Stable, n.Volume = e.Attr.ID.Stable(), e.Attr.ID.Volume
}

// SetListing says that a directory has these names, which are from InOrder, and no others.
// revise is given what was known of each, to bring it up to date. It runs under the lock. The names then get the tree's IDs.
func (t *Tree) SetListing(dir ID, era Era, list []Name, revise func(listed hdd.Entry, e *Entry) (changed bool)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	from, to := dir.span()
	t.editAll(from, to, func(l *leaf, from, to position) bool {
		var records []record
		for ; len(list) > 0 && list[0].Offset.position(dir) < to; list = list[1:] {
			name := &list[0]
			at := name.Offset.position(dir)
			r, _ := l.get(at, name.Name)
			e := decodeEntry(r.value)
			if revise(name.Entry, &e) {
				r = record{at, name.Name, e.encode(), r.pinned}
			}
			name.take(&e)
			records = append(records, r)
		}
		slices.SortFunc(records, compareRecords)
		changed := l.replace(from, to, records)
		return l.setSpan(span{from, to, era}) || changed
	})
}

// Purge forgets the entries of a directory that is gone.
func (t *Tree) Purge(dir ID) { t.SetListing(dir, 0, nil, nil) }
