package tree

import (
	"cmp"

	"github.com/hybridfs/hybridfs/hdd"
)

// Doubt names facts that a change to backing may make wrong. It is encoded as | scope n | position n |.
type Doubt struct {
	Scope Scope
	at    position
}

// Scope says which facts. Of the first four, each covers those before it.
type Scope uint8

const (
	// OfTimes is a directory's times, size and link count. It can still be searched.
	OfTimes Scope = iota
	// OfContent is a regular file's size and times too.
	OfContent
	// OfAttributes is all of an entry but that its name exists.
	OfAttributes
	// OfName is an entry, and whether there is one.
	OfName
	// OfFiles is OfName for every name in a directory but those of its subdirectories.
	OfFiles
	// OfEverything is the whole tree. The caller voids that by its eras.
	OfEverything
)

// Doubt is about a name, or with OfFiles its directory.
func (k Key) Doubt(scope Scope) Doubt {
	if scope == OfFiles {
		from, _ := k.Dir.span()
		return Doubt{scope, from}
	}
	return Doubt{scope, k.position()}
}

// DoubtLinked is about the entry that a file's names share.
func DoubtLinked(identity hdd.Identity, scope Scope) Doubt {
	at, _ := linkKey(identity)
	return Doubt{scope, at}
}

// Dir is the directory whose entries are in doubt, or 0.
func (d Doubt) Dir() ID {
	if d.at < names {
		return 0
	}
	return d.at.dir()
}

// Compare gives doubts a fixed order.
func (d Doubt) Compare(other Doubt) int {
	return cmp.Or(cmp.Compare(d.at, other.at), cmp.Compare(d.Scope, other.Scope))
}

// Append encodes the doubt.
func (d Doubt) Append(p []byte) []byte { return appendNumbers(p, uint64(d.Scope), uint64(d.at)) }

// DecodeDoubt takes what is malformed for a doubt of everything.
func DecodeDoubt(p []byte) Doubt {
	d := decoder{rest: string(p)}
	doubt := Doubt{Scope(d.upTo(uint64(OfEverything))), position(d.upTo(uint64(end - 1)))}
	if d.bad || doubt.Scope == OfFiles && doubt.at < names {
		return Doubt{Scope: OfEverything}
	}
	return doubt
}

// Void strikes out what a doubt covers. The entries stay for the sake of their IDs, with era 0, or for OfTimes with at most usable.
// But a directory whose name is in doubt loses its entry: it may be found elsewhere, and what lies under its ID would then fall behind.
func (t *Tree) Void(d Doubt, usable Era) {
	from, to := d.at, d.at+1
	if d.Scope == OfFiles {
		from, to = d.Dir().span()
	}
	if d.Scope != OfTimes {
		usable = 0
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.editAll(from, to, func(l *leaf, from, to position) (changed bool) {
		var kept []record
		for _, r := range l.between(from, to) {
			e := decodeEntry(r.value)
			if e.Attr.IsDir() && d.Scope == OfName {
				continue
			} else if e.Era > usable && (d.Scope != OfFiles || !e.Attr.IsDir()) {
				e.Era = usable
				r.value = e.encode()
			}
			kept = append(kept, r)
		}
		changed = l.replace(from, to, kept)
		return d.Scope >= OfName && l.setSpan(span{from, to, 0}) || changed
	})
}
