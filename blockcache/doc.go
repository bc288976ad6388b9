// Package blockcache is the engine: it keeps 4 KiB blocks of files on flash,
// writes dirty ones back, and recovers after a crash. It knows nothing of FUSE
// or of file names.
//
// # The log is a series of snapshots
//
// Blocks are appended to containers and never overwritten. Beside them the log
// holds items: one for each container (which of its pages are live and which
// dirty), one for each file (identity, fingerprint, what backing is owed) and
// the caller's notes. A change only queues its item. A commit encodes every
// queued item under one hold of the lock, writes all that is unwritten, and
// syncs once. It counts only if all of it reached flash, so recovery always
// finds the engine exactly as it stood at some commit, and never at one older
// than the last that returned. Nothing is replayed in order, and a block can
// have only one live version.
//
// A commit is also the epoch of a barrier. One is in flight while the next
// takes new writes, and every barrier that waits for the next shares its sync.
//
// While backing has everything, a mark on flash says so. A mount that finds it
// may work from backing while the log loads, even after a crash.
//
// # Reclaim
//
// Reclaim copies a victim's surviving blocks forward and queues the items whose
// newest version lies in it. The victim is free only once that commit is
// durable. Tombstones are carried forward in the same way until the horizon,
// below which recovery ignores all items, has passed them.
//
// # Ordering rules
//
//  1. A block turns clean only after the backing sync that covers it, and its
//     file's names, has succeeded. A failed round leaves it dirty.
//  2. A container is reused only after the commit that empties it is durable.
//     A write that bypasses the log never covers a dirty block or a pending
//     truncation, and a barrier commits before it syncs backing, so the log
//     never holds anything older than what a barrier promised.
//  3. A barrier waits for one commit and, where needed, one round of
//     write-back. Later writes take neither lock.
//  4. Before backing is modified, the file's "writing" flag is committed, with
//     evidence of every state in which the change can leave the file. Recovery
//     tells our work from another's by content, and drops the file's clean blocks.
//  5. If backing changed under dirty data, that data is set aside, not merged.
//     It stays in the cache until the copy is durable.
//
// The rules for names are in package volume.
//
// # Concurrency
//
// All methods are safe for concurrent use. The lock order is File.changing,
// File.flushing, File.shaping, Cache.reclaiming, Cache.programming, Cache.mu.
// A hit takes only Cache.mu, which is never held across I/O. It reads flash
// without pinning the container, and checks afterwards that it was not reused.
// No call keeps a buffer that it was given.
package blockcache
