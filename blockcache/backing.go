package blockcache

import (
	"github.com/hybridfs/hybridfs/blockcache/internal/writeback"
	"github.com/hybridfs/hybridfs/hdd"
)

// Backing is one file of the backing directory.
type Backing interface {
	// Acquire returns a handle that stays open until Release. It and Stat
	// return hdd.ErrGone if someone else has removed or replaced the file,
	// and ErrRemoved if the caller has.
	Acquire(access hdd.Access) (hdd.Handle, error)
	Release()
	Stat(h hdd.Handle) (hdd.Attr, error)
	// SetAside keeps our version, which it gets from f.SalvageWithGaps, safe outside backing.
	SetAside(f *File) error
	// Name is for messages.
	Name() string
}

// Disk is what the engine needs of the backing directory as a whole.
type Disk interface {
	// Sync makes each file durable, with its names, and returns each one's error.
	// Where the file's own fsync did not fail, that error wraps ErrNamesUnsynced.
	Sync(files []Backing, handles []hdd.Handle) []error
	// SyncData is Sync for one file whose times need not become durable.
	SyncData(file Backing, handle hdd.Handle) error
	// Checkpoint makes durable all that only the caller's records hold so far.
	Checkpoint() error
	// Revoke stores, somewhere else than on the SSD, that the log of this Info.Token must not be used again.
	Revoke(token string) error
	// RevokeNotes is Revoke for the caller's records. The log's data stays good.
	RevokeNotes(token string) error
	// RevokeFile is Revoke for what the log holds of one file.
	RevokeFile(token string, id ID) error
}

// CleanBlocks is no file's id. To RevokeFile it stands for the clean blocks of all files.
const CleanBlocks = writeback.CleanBlocks

var (
	// ErrRemoved is for a Backing whose last name the caller has removed, and which it did not keep open.
	ErrRemoved = writeback.ErrRemoved
	// ErrNamesUnsynced marks a Disk.Sync that has to be repeated, but is no sign that the file's writes are lost.
	ErrNamesUnsynced = writeback.ErrNamesUnsynced
)

// backingOf gives back what the caller gave, which may be nil.
func backingOf(b writeback.Backing) Backing {
	backing, _ := b.(Backing)
	return backing
}

// diskAdapter is a Disk in the terms of package writeback.
type diskAdapter struct{ Disk }

func (d *diskAdapter) Sync(files []writeback.Backing, handles []hdd.Handle) []error {
	backings := make([]Backing, len(files))
	for i, b := range files {
		backings[i] = backingOf(b)
	}
	return d.Disk.Sync(backings, handles)
}

func (d *diskAdapter) SyncData(file writeback.Backing, handle hdd.Handle) error {
	return d.Disk.SyncData(backingOf(file), handle)
}

func (d *diskAdapter) RevokeRecords(token string) error { return d.RevokeNotes(token) }

func (*diskAdapter) SetAside(file writeback.Backing, f *writeback.File) error {
	return backingOf(file).SetAside((*File)(f))
}
