package blockcache

import (
	"context"

	"github.com/hybridfs/hybridfs/blockcache/internal/writeback"
	"github.com/hybridfs/hybridfs/hdd"
)

var (
	// ErrStale is returned for a file whose version was set aside, because someone else changed it in backing.
	ErrStale = writeback.ErrStale
	// ErrEdited is returned for a change FromCopy after someone else has changed the file. The file itself stays good.
	ErrEdited = writeback.ErrEdited
)

// File is a regular file's blocks and state.
type File writeback.File

func (f *File) inner() *writeback.File { return (*writeback.File)(f) }

// Open returns the file that has the identity, without any block that attr shows to be out of date.
func (c *Cache) Open(identity hdd.Identity, attr hdd.Attr, backing Backing) *File {
	return (*File)(c.files.Open(identity, attr, backing))
}

// Holds reports whether the cache has a file under the identity that is not open.
func (c *Cache) Holds(identity hdd.Identity) bool { return c.files.Holds(identity) }

// Close gives back what Open or Recovered returned. A file that is Pending must stay open.
func (f *File) Close() { f.inner().Close() }

// Read fills p from off on. It is short only at the end of the file.
func (f *File) Read(p []byte, off int64) (int, error) { return f.inner().Reader().Read(p, off) }

// Find is lseek with SEEK_DATA or SEEK_HOLE.
func (f *File) Find(off int64, whence int) (int64, error) { return f.inner().Find(off, whence) }

// Warm brings the file's data into the cache, past the policy's admission filter.
func (f *File) Warm(ctx context.Context, progress func(bytes int64)) error {
	return f.inner().Warm(ctx, progress)
}

// Evict drops the file's clean blocks, unless it is pinned.
func (f *File) Evict() { f.inner().Evict() }

// WriteFlags change how a write is made.
type WriteFlags uint8

const (
	// KeepMtime is for a caller that sets the modification time itself.
	KeepMtime = WriteFlags(writeback.KeepMtime)
	// Direct has the change reach backing before the call returns.
	Direct = WriteFlags(writeback.Direct)
	// FromCopy is for a caller that keeps a copy of the file's size and pages, and derived the change from that. See ErrEdited.
	FromCopy = WriteFlags(writeback.FromCopy)
)

// Write stores p at off. It is short only with an error.
func (f *File) Write(p []byte, off int64, flags WriteFlags) (int, error) {
	return f.inner().Write(p, off, writeback.Flags(flags))
}

// Allocate is fallocate.
func (f *File) Allocate(mode uint32, off, length int64, flags WriteFlags) error {
	return f.inner().Allocate(mode, off, length, writeback.Flags(flags))
}

// Change is the attributes to set. What is nil or false stays as it is.
type Change struct {
	Size  *int64
	Mtime *hdd.Time
	// TimesToNow is utimensat with UTIME_NOW, which backing allows to all who may write the file.
	TimesToNow bool
}

// SetAttr makes the parts of a change in that order, and stops at the first error.
func (f *File) SetAttr(c Change, flags WriteFlags) (err error) {
	if c.Size != nil {
		err = f.inner().Truncate(*c.Size, writeback.Flags(flags))
	}
	if c.Mtime != nil && err == nil {
		err = f.inner().SetMtime(*c.Mtime, writeback.Flags(flags))
	}
	if c.TimesToNow && err == nil {
		err = f.inner().SetTimesToNow()
	}
	return err
}

// Scope says what a barrier covers.
type Scope uint8

const (
	// Everything is fsync.
	Everything Scope = iota
	// DataOnly is fdatasync: a change to the times alone need not be made durable.
	DataOnly
	// ToBacking writes the file back whatever the write policy says, and returns once the log knows. It is not counted.
	ToBacking
)

// Barrier makes the file's earlier writes, and all earlier transactions with records, as durable
// as the write policy promises. It reports whether it had to sync backing, and so the file's names.
func (f *File) Barrier(scope Scope) (syncedBacking bool, err error) {
	if scope == ToBacking {
		return true, f.inner().Flush()
	}
	return f.inner().Barrier(scope == DataOnly)
}
