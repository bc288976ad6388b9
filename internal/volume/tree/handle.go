package tree

import "strings"

// This file leads from an ID back to a name. A handle's record has no name, and its value is | position - names n |.

func (t *Tree) putHandle(id ID, name position, pinned bool) {
	if id == 0 || name < names {
		return
	}
	r := record{at: id.handle(), value: string(appendNumbers(nil, uint64(name-names))), pinned: pinned}
	t.edit(r.at, func(l *leaf) bool { return l.put(r) })
}

// handleIn returns 0 if the leaf has none for the ID. l may be nil.
func handleIn(l *leaf, id ID) position {
	if l == nil {
		return 0
	}
	r, _ := l.get(id.handle(), "")
	d := decoder{rest: r.value}
	if name := names + position(d.upTo(uint64(end-names-1))); !d.bad {
		return name
	}
	return 0
}

func (t *Tree) hasHandle(id ID) bool {
	l, _ := t.find(id.handle())
	return handleIn(l, id) != 0
}

// dropHandle leaves one that leads to another name by now.
func (t *Tree) dropHandle(id ID, name position) {
	if id != 0 {
		t.edit(id.handle(), func(l *leaf) bool { return handleIn(l, id) == name && l.remove(id.handle(), "") })
	}
}

// Locate returns the directory and the name that last had an ID.
func (t *Tree) Locate(id ID) (dir ID, name string, found bool) {
	if uint64(id>>1) >= maxFiles {
		return 0, "", false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	l, _ := t.find(id.handle())
	at := handleIn(l, id)
	if at == 0 {
		return 0, "", false
	}
	if l, _ = t.find(at); l != nil {
		for _, r := range l.between(at, at+1) {
			if decodeEntry(r.value).ID == id {
				return at.dir(), strings.Clone(r.name), true
			}
		}
	}
	return 0, "", false
}
