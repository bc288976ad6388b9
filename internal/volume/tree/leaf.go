package tree

import (
	"cmp"
	"slices"
	"sort"

	"github.com/hybridfs/hybridfs/flashdev"
)

// leaf is all that is known of the positions from start up to end. On flash it is one page:
//
//	| start n | end - start n | count n | (from - start n, to - from n, era n) ... |
//	| count n | (distance from the last position n, name's length * 2 + pinned n, name, value) ... |
type leaf struct {
	start, end position
	// records are in the order of position and name.
	records []record
	// spans are in order, and do not overlap.
	spans []span
}

type record struct {
	at          position
	name, value string
	pinned      bool
}

// span says that its positions have no names but those in the records.
type span struct {
	from, to position
	era      Era
}

const (
	pageBytes = flashdev.PageSize
	// headBytes and spanBytes are the most that those parts take.
	headBytes = 20
	spanBytes = 21
)

func compareRecords(a, b record) int {
	return cmp.Or(cmp.Compare(a.at, b.at), cmp.Compare(a.name, b.name))
}

// index is that of the first record at or after a position.
func (l *leaf) index(at position) int {
	return sort.Search(len(l.records), func(i int) bool { return l.records[i].at >= at })
}

func (l *leaf) between(from, to position) []record { return l.records[l.index(from):l.index(to)] }

func (l *leaf) get(at position, name string) (record, bool) {
	for _, r := range l.between(at, at+1) {
		if r.name == name {
			return r, true
		}
	}
	return record{}, false
}

// The methods that change a leaf report whether they did.

func (l *leaf) put(r record) bool {
	i, found := slices.BinarySearchFunc(l.records, r, compareRecords)
	if !found {
		l.records = slices.Insert(l.records, i, r)
		return true
	}
	changed := l.records[i] != r
	l.records[i] = r
	return changed
}

func (l *leaf) remove(at position, name string) bool {
	i, found := slices.BinarySearchFunc(l.records, record{at: at, name: name}, compareRecords)
	if found {
		l.records = slices.Delete(l.records, i, i+1)
	}
	return found
}

// replace puts the records, which are in order, in place of those between two positions.
func (l *leaf) replace(from, to position, records []record) bool {
	if slices.Equal(l.between(from, to), records) {
		return false
	}
	l.records = slices.Replace(l.records, l.index(from), l.index(to), records...)
	return true
}

// spanAt returns the zero span if none covers the position.
func (l *leaf) spanAt(at position) span {
	for _, s := range l.spans {
		if s.from <= at && at < s.to {
			return s
		}
	}
	return span{}
}

// setSpan with era 0 says that the positions may have other names.
func (l *leaf) setSpan(set span) bool {
	var before, after []span
	for _, s := range l.spans {
		if s.from < set.from {
			before = append(before, span{s.from, min(s.to, set.from), s.era})
		}
		if s.to > set.to {
			after = append(after, span{max(s.from, set.to), s.to, s.era})
		}
	}
	if set.era != 0 {
		before = appendSpans(before, set)
	}
	spans := appendSpans(before, after...)
	changed := !slices.Equal(spans, l.spans)
	l.spans = spans
	return changed
}

// appendSpans joins those that touch.
func appendSpans(spans []span, more ...span) []span {
	for _, s := range more {
		if last := len(spans) - 1; last >= 0 && spans[last].to == s.from && spans[last].era == s.era {
			spans[last].to = s.to
		} else {
			spans = append(spans, s)
		}
	}
	return spans
}

func (l *leaf) isEmpty() bool { return len(l.records)+len(l.spans) == 0 }

func (l *leaf) isPinned() bool {
	return slices.ContainsFunc(l.records, func(r record) bool { return r.pinned })
}

// countEntries counts the names that lead to files.
func (l *leaf) countEntries() (count int) {
	for _, r := range l.between(names, end) {
		if stateOf(r.value) >= Listed {
			count++
		}
	}
	return count
}

func (r *record) bytes(last position) int {
	return numberBytes(uint64(r.at-last)) + numberBytes(uint64(len(r.name))<<1) + len(r.name) + numberBytes(uint64(len(r.value))) + len(r.value)
}

// bytes bounds the size of the encoding.
func (l *leaf) bytes() int {
	size, last := headBytes+len(l.spans)*spanBytes, l.start
	for i := range l.records {
		size, last = size+l.records[i].bytes(last), l.records[i].at
	}
	return size
}

// cut divides the leaf into parts that each fit a page, and take about goal bytes.
// A position with more records than a page holds becomes unknown.
func (l *leaf) cut(goal int) (parts []*leaf) {
	for rest := *l; rest.start < rest.end; {
		part := rest.takeUpTo(rest.reach(goal))
		if part.bytes() > pageBytes {
			at := part.records[0].at
			part.records = nil
			part.setSpan(span{at, at + 1, 0})
		}
		parts = append(parts, part)
	}
	return parts
}

// reach returns the first position that does not fit in goal bytes. The first that holds anything always does.
func (l *leaf) reach(goal int) position {
	size, last := headBytes, l.start
	for records, spans := l.records, l.spans; len(records)+len(spans) > 0; {
		at, first := l.end, size == headBytes
		if len(records) > 0 {
			at = records[0].at
		}
		if len(spans) > 0 && spans[0].from <= at {
			at, size, spans = spans[0].from, size+spanBytes, spans[1:]
		}
		for ; len(records) > 0 && records[0].at == at; records = records[1:] {
			size, last = size+records[0].bytes(last), at
		}
		if size > goal && !first {
			return at
		}
	}
	return l.end
}

// takeUpTo moves what lies before a position into a leaf of its own.
func (l *leaf) takeUpTo(at position) *leaf {
	count := l.index(at)
	head := &leaf{start: l.start, end: at, records: slices.Clone(l.records[:count])}
	for len(l.spans) > 0 && l.spans[0].from < at {
		s := l.spans[0]
		if head.spans = append(head.spans, span{s.from, min(s.to, at), s.era}); s.to > at {
			l.spans[0].from = at
		} else {
			l.spans = l.spans[1:]
		}
	}
	l.start, l.records = at, l.records[count:]
	return head
}

func (l *leaf) encode(page []byte) {
	p := appendNumbers(page[:0], uint64(l.start), uint64(l.end-l.start), uint64(len(l.spans)))
	for _, s := range l.spans {
		p = appendNumbers(p, uint64(s.from-l.start), uint64(s.to-s.from), uint64(s.era))
	}
	p = appendNumbers(p, uint64(len(l.records)))
	last := l.start
	for _, r := range l.records {
		p = append(appendNumbers(p, uint64(r.at-last), uint64(len(r.name))<<1|bit(r.pinned, 1)), r.name...)
		p, last = appendText(p, r.value), r.at
	}
	clear(page[len(p):])
}

// decodeLeaf returns nil for what is malformed, or belongs at another position.
func decodeLeaf(start position, page []byte) *leaf {
	d := decoder{rest: string(page)}
	if position(d.number()) != start || start >= end {
		return nil
	}
	l := &leaf{start: start, end: start + position(d.upTo(uint64(end-start)))}
	last := start
	for range d.upTo(pageBytes) {
		from := start + position(d.upTo(uint64(l.end-start)))
		s := span{from, from + position(d.upTo(uint64(l.end-from))), d.era()}
		if s.from < last || s.from == s.to || s.era == 0 {
			return nil
		}
		l.spans, last = append(l.spans, s), s.to
	}
	l.records, last = make([]record, d.upTo(pageBytes)), start
	for i := range l.records {
		at, head := last+position(d.upTo(uint64(l.end-last))), d.number()
		r := record{at: at, name: d.bytes(head >> 1), value: d.text(), pinned: head&1 != 0}
		if at == l.end || i > 0 && compareRecords(l.records[i-1], r) >= 0 {
			return nil
		}
		l.records[i], last = r, at
	}
	if d.bad || l.end == start || l.bytes() > pageBytes {
		return nil
	}
	return l
}
