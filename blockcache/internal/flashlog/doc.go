// Package flashlog is the log on the SSD. It appends blocks and records to
// containers, commits them, frees containers, and finds its state again after a
// crash. It does not know why a page is live, and chooses no victim.
//
// # The log is a series of snapshots
//
// Blocks are appended and never overwritten. Beside them the log holds objects:
// one for each container (which of its pages are live, and which dirty), one for
// each file, and the user records. A change only queues its object. A commit
// encodes every queued object in one hold of the lock, writes all that is
// unwritten, and syncs once. It counts only if all of it reached flash, so
// recovery finds the engine exactly as it stood at some commit, and never at one
// older than the last that returned. Nothing is replayed in order.
//
// One commit is in flight while the next takes new changes, and all who wait for the next share its sync.
//
// # Invariants
//
//  1. A container is reused only after the commit that releases it is durable.
//  2. The newest record of every object lies in a container that is not free.
//     Release queues those of its container again. Tombstones move on in the same
//     way until the horizon, below which recovery ignores all records, has passed them.
//  3. A commit always finds room: Reserves keeps containers back for it, and
//     callers commit before they queue more while Crowded.
//  4. The settled mark is on flash only while the last durable commit owes backing nothing.
//  5. After the first failed write or sync, nothing is queued or committed any more.
//
// # Locking
//
// The log's lock is its transaction: whatever changes between Lock and Unlock is
// part of one commit. So the rooms above guard their logged state with it too.
// A method needs the lock unless its comment says that it takes it, or needs none.
//
// No I/O, checksum or copy of a page happens under the lock. Append only assigns
// a page; Unlock then copies the bytes, and a reader of that page waits for them.
// Headers and summaries are made on their way to the device.
//
// Readers take no lock. Pages remembers which use of a container it belongs to,
// and Reused tells afterwards whether the bytes can be believed.
//
// The order is Labels' own lock, then programming, then the log's.
package flashlog
