package evidence

import (
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/hdd"
)

// Later reports whether a is after b.
func Later(a, b hdd.Time) bool { return a.Sec > b.Sec || a.Sec == b.Sec && a.Nsec > b.Nsec }

// SameContent compares two fingerprints of the file with that identity. It ignores ctime, which a new name or mode changes too.
func SameContent(id hdd.Identity, a, b format.Fingerprint) bool {
	return a.Size == b.Size && (a.Mtime == b.Mtime || !id.Stable() && a.Mtime.SameRounded(b.Mtime))
}

// BothEmpty reports that neither has any content, whatever has moved the times.
func BothEmpty(a, b format.Fingerprint) bool { return a.Size == 0 && b.Size == 0 }

// expected reports whether attr is what backing had before a write-back, or has after a whole one.
func expected(s format.FileState, attr hdd.Attr) bool {
	now := format.FingerprintOf(attr)
	return SameContent(s.Identity, s.Base, now) || BothEmpty(s.Base, now) ||
		SameContent(s.Identity, now, format.Fingerprint{Size: s.Size, Mtime: s.Mtime})
}

// WrittenSince reports whether both of a file's times are after t.
func WrittenSince(attr hdd.Attr, t hdd.Time) bool {
	return Later(attr.Mtime, t) && Later(attr.Ctime, t)
}

// ForeignByClock is Case.Foreign for a log without evidence: a change up to lastAlive counts as ours.
func ForeignByClock(s format.FileState, attr hdd.Attr, lastAlive hdd.Time) bool {
	if !s.Is(format.Writing) {
		return !expected(s, attr)
	}
	backdated := attr.Mtime.Sec < s.Base.Ctime.Sec-1 && Later(attr.Ctime, lastAlive)
	return attr.Mtime != s.Mtime && attr.Mtime != s.Base.Mtime && (backdated || WrittenSince(attr, lastAlive))
}
