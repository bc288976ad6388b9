package replay

import (
	"fmt"
	"sort"
	"time"

	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/blockcache/internal/writeback"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/policy"
)

// Blank is the medium of a device that stores no bytes.
type Blank struct{}

func (Blank) Buffer(int) []byte      { return nil }
func (Blank) Checksum([]byte) uint32 { return 0 }

// Clock is a clock for the device, and the RAM tier's queue for it. Reads return before they complete, so it watches when they will.
type Clock struct {
	flashdev.Clock
	// done is when the latest operation completes.
	done time.Duration
	// A read that completes before an earlier one can never be the first that
	// waits, so only the others are kept, and they are in order of completion.
	waiting []flashRead
}

type flashRead struct {
	stamp uint64
	done  time.Duration
}

func (c *Clock) WaitUntil(t time.Duration) {
	c.done = t
	c.Clock.WaitUntil(t)
}

func (*Clock) Issue(uint64) {}

func (c *Clock) Complete(stamp uint64) (first uint64) {
	after := func(at time.Duration) []flashRead {
		return c.waiting[sort.Search(len(c.waiting), func(i int) bool { return c.waiting[i].done > at }):]
	}
	c.waiting = after(c.Now())
	if later := after(c.done); len(later) > 0 {
		return later[0].stamp
	}
	c.waiting = append(c.waiting, flashRead{stamp, c.done})
	return stamp
}

// endless is the attributes of every file of a trace. They never change.
var endless = hdd.Attr{ID: hdd.Identity{Birth: 1}, Size: format.UnknownSize}

// handle is such a file. The engine makes no other call on it.
type handle struct {
	hdd.Handle
	tell BackingIO
	id   policy.FileID
}

func (*handle) Stat() (hdd.Attr, error)       { return endless, nil }
func (*handle) SetTimes(_, _ *hdd.Time) error { return nil }
func (*handle) StartWriting()                 {}
func (*handle) Prefetch(_, _ int64)           {}
func (*handle) DropPages(_, _ int64)          {}

func (h *handle) WriteAt(p []byte, off int64) (int, error) {
	h.tell(true, h.id, off, int64(len(p)))
	return len(p), nil
}

type backing struct{ file *handle }

func (b backing) Acquire(hdd.Access) (hdd.Handle, error) { return b.file, nil }
func (backing) Release()                                 {}
func (backing) Stat(hdd.Handle) (hdd.Attr, error)        { return endless, nil }
func (b backing) Name() string                           { return fmt.Sprint("file ", b.file.id) }

// Disk is a backing directory on which everything succeeds.
type Disk struct{}

func (Disk) Sync(files []writeback.Backing, _ []hdd.Handle) []error { return make([]error, len(files)) }
func (Disk) SyncData(writeback.Backing, hdd.Handle) error           { return nil }
func (Disk) SetAside(writeback.Backing, *writeback.File) error      { return nil }
func (Disk) Checkpoint() error                                      { return nil }
func (Disk) Revoke(string) error                                    { return nil }
func (Disk) RevokeRecords(string) error                             { return nil }
func (Disk) RevokeFile(string, format.ID) error                     { return nil }
