package blockcache

import (
	"io"

	"github.com/hybridfs/hybridfs/hdd"
)

// This file is how the caller tells of what happens to a file in backing, and settles a conflict.

// Revalidate compares the file with a fresh stat of it. If someone else changed
// it, its clean blocks go; if it also held dirty data, that is set aside, and
// this and all later calls return ErrStale.
func (f *File) Revalidate(attr hdd.Attr) error { return f.inner().Revalidate(attr) }

// Verify is Revalidate with a stat of its own. It also notices that the file is gone.
func (f *File) Verify() error { return f.inner().Verify() }

// Touch runs a change of ours that moves nothing but backing's ctime, such as a
// rename. The change returns the attributes that it left.
func (f *File) Touch(change func() (hdd.Attr, error)) error { return f.inner().Touch(change) }

// SyncFailed tells of a failed fsync of the backing file that the caller made.
// The kernel reports such a failure once, so no round under way may count as a success.
func (f *File) SyncFailed(err error) { f.inner().SyncFailed(err) }

// Edits counts the changes that someone else is known to have made to the file, and reports
// whether any that the caller has not CaughtUp with moved the size or the mtime. It takes no lock.
func (f *File) Edits() (generation uint64, edited bool) { return f.inner().Edits() }

// CaughtUp says that the caller's copy of the file is of that generation.
func (f *File) CaughtUp(generation uint64) { f.inner().CaughtUp(generation) }

// AcceptLoss settles for what backing has. It drops a version that is Unsaved, and
// ends the reports of the writes that backing has lost so far.
func (f *File) AcceptLoss() { f.inner().AcceptLoss() }

// SalvageWithGaps copies every cached block to w, and returns the file's size.
// It tells gap, in order, of each range that the cache cannot supply.
func (f *File) SalvageWithGaps(w io.WriterAt, gap func(off, length int64)) (size int64, err error) {
	return f.inner().Salvage(w, gap)
}

// ReadFunc is hdd.Content's ReadAt.
type ReadFunc func(p []byte, off int64) (int, error)

// ChangedByOthers reports whether a recovered file, which backing shows as attr, is
// in a state that our own work does not explain. It reads backing only if attr leaves that open.
func (f *File) ChangedByOthers(attr hdd.Attr, read ReadFunc) (bool, error) {
	c := f.inner().Case()
	c.Attr, c.Read = attr, read
	return c.Foreign()
}

// Reattach joins a recovered file to the backing file that attr describes,
// which is the same one or an empty one made in its place.
func (f *File) Reattach(identity hdd.Identity, attr hdd.Attr, backing Backing) {
	f.inner().Reattach(identity, attr, backing)
}

// Lose sets aside a recovered file that cannot be put back in its place. After an
// error the file keeps its data and is Pending, and write-back tries again.
func (f *File) Lose(backing Backing) error { return f.inner().Lose(backing) }
