// Package span keeps sets of byte ranges.
package span

import (
	"slices"
	"sort"
)

// Span is the bytes from From up to, but not including, To.
type Span struct{ From, To int64 }

// Set is sorted spans that neither touch nor are empty. Its methods return a
// new set and leave the old one as it is.
type Set []Span

// after returns the index of the first span that ends past off.
func (s Set) after(off int64) int {
	return sort.Search(len(s), func(i int) bool { return s[i].To > off })
}

// Add returns the union with [from, to).
func (s Set) Add(from, to int64) Set {
	if s.Covers(from, to) {
		return s
	}
	i := s.after(from - 1)
	j := i
	for ; j < len(s) && s[j].From <= to; j++ {
		from, to = min(from, s[j].From), max(to, s[j].To)
	}
	return slices.Concat(s[:i], Set{{from, to}}, s[j:])
}

// Remove returns the set without [from, to).
func (s Set) Remove(from, to int64) Set {
	if !s.Overlaps(from, to) {
		return s
	}
	i := s.after(from)
	rest := slices.Clone(s[:i])
	for ; i < len(s) && s[i].From < to; i++ {
		if s[i].From < from {
			rest = append(rest, Span{s[i].From, from})
		}
		if s[i].To > to {
			rest = append(rest, Span{to, s[i].To})
		}
	}
	return append(rest, s[i:]...)
}

// Coarsen returns a superset of at most limit spans, by filling the smallest gaps.
func (s Set) Coarsen(limit int) Set {
	for len(s) > max(limit, 1) {
		least := 1
		for i := 2; i < len(s); i++ {
			if s[i].From-s[i-1].To < s[least].From-s[least-1].To {
				least = i
			}
		}
		s = s.Add(s[least-1].To, s[least].From)
	}
	return s
}

// Covers reports whether all of [from, to) is in the set.
func (s Set) Covers(from, to int64) bool {
	i := s.after(from)
	return from >= to || i < len(s) && s[i].From <= from && s[i].To >= to
}

// Overlaps reports whether any of [from, to) is in the set.
func (s Set) Overlaps(from, to int64) bool {
	i := s.after(from)
	return from < to && i < len(s) && s[i].From < to
}

// Bytes is the size of the set.
func (s Set) Bytes() (n int64) {
	for _, span := range s {
		n += span.To - span.From
	}
	return n
}
