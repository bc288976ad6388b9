package ramtier

import "slices"

// Queue follows the reads of flash that are under way. A read's stamp counts the pages that were
// asked for before it. SAC takes the distance between two stamps for the requests between them.
// The tier serialises the calls.
type Queue interface {
	Issue(stamp uint64)
	// Complete returns the stamp of the first read that was still waiting, which may be this one.
	Complete(stamp uint64) (first uint64)
}

// Waiting is the Queue of a device whose reads return when they complete.
type Waiting struct{ stamps []uint64 }

func (q *Waiting) Issue(stamp uint64) { q.stamps = append(q.stamps, stamp) }

func (q *Waiting) Complete(stamp uint64) (first uint64) {
	first = q.stamps[0]
	q.stamps = slices.DeleteFunc(q.stamps, func(s uint64) bool { return s == stamp })
	return first
}
