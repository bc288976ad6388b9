package blockcache

import (
	"math"

	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/blockcache/internal/writeback"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/policy"
)

// CommitDelay is how long a change waits for a commit that nobody asks for.
const CommitDelay = flashlog.CommitDelay

// ID names a file or a record. They share their numbers, so a file's record can have the file's id.
type ID = policy.FileID

// Record is a value that the cache keeps for its caller, in the same commits as the files. An empty Value deletes it.
type Record struct {
	ID    ID
	Value []byte
}

// Tx is a transaction: changes that a crash finds all of, or none. Every field may be left out.
type Tx struct {
	// Records are kept, not copied. None may be longer than Status.MaxRecordBytes.
	Records []Record
	// NoReplay says that the Records owe backing nothing. No barrier then waits for them, and the cache stays settled.
	NoReplay bool
	// Moves takes the blocks that are cached under one identity to another, where identity follows
	// the name. What was cached under the other is dropped. See Status.Moved.
	Moves map[hdd.Identity]hdd.Identity
	// Unlink is a file that has lost its last name. It lives until it is closed, and is not written back.
	Unlink *File
	// Discard is an open file of which all is dropped, dirty data included. It stays open, and stale.
	Discard *File
	// Pin is a file whose blocks become exempt from eviction, and Unpin one whose blocks no longer are.
	Pin, Unpin *File
	// DropClean empties the cache of clean blocks.
	DropClean bool
}

// Ticket names the commit that holds a change. The zero Ticket is always durable.
type Ticket uint64

// AllChanges stands, in Await, for every change so far.
const AllChanges Ticket = math.MaxUint64

// NewID returns an id that no file or record has had.
func (c *Cache) NewID() ID {
	c.place.Lock()
	defer c.place.Unlock()
	return c.log.NewID()
}

// Apply makes the changes. They become durable within CommitDelay, or at Await.
func (c *Cache) Apply(tx Tx) Ticket {
	var few [4]writeback.Record
	records := few[:0]
	for _, r := range tx.Records {
		records = append(records, writeback.Record(r))
	}
	return Ticket(c.files.Apply(writeback.Tx{
		Records: records, NoReplay: tx.NoReplay, Moves: tx.Moves, Unlink: tx.Unlink.inner(), Discard: tx.Discard.inner(),
		Pin: tx.Pin.inner(), Unpin: tx.Unpin.inner(), DropClean: tx.DropClean,
	}))
}

// Await returns once a crash is sure to find the change. If the SSD has failed,
// it returns once nothing depends on the log any more.
func (c *Cache) Await(t Ticket) error {
	if t == AllChanges {
		return c.files.AwaitAll()
	}
	return c.files.Await(format.CommitNo(t))
}

// DirectoryBarrier makes all earlier transactions with records as durable as the write policy promises, and counts as a barrier.
func (c *Cache) DirectoryBarrier() error { return c.files.Barrier() }

// Records returns every record, in no order.
func (c *Cache) Records() (all []Record) {
	c.place.Lock()
	defer c.place.Unlock()
	for id, value := range c.log.Users.All {
		all = append(all, Record{id, value})
	}
	return all
}

// Settle tells the cache that no record needs replay. The caller keeps new records
// out until it returns, and calls MarkSettled if it reports news.
func (c *Cache) Settle() (news bool) { return c.files.Settle() }

// MarkSettled notes on flash that backing has everything, unless something has
// come to be owed since Settle. A mount after a crash then need not wait for Load.
func (c *Cache) MarkSettled() {
	if c.place.CommitAll() == nil {
		c.log.WriteMark()
	}
}
