// Package writeback keeps files in step with backing. It takes writes into the
// log or past it, runs barriers, writes dirty blocks back in rounds, and notices
// what others change. It knows no names: the caller's Backing opens a file for it.
//
// # Invariants
//
//  1. A block turns clean only after the backing sync that covers it, and its
//     file's names, has succeeded. A failed round leaves it dirty.
//  2. A write that bypasses the log never covers a dirty block or a pending
//     truncation, and a barrier commits before it returns. So the log never
//     holds anything older than what a barrier promised.
//  3. A barrier waits for one commit and, where needed, one round. Later writes wait for neither.
//  4. Before backing is modified, the file's Writing flag is committed, with evidence
//     of every state in which the change can leave the file. Recovery tells our
//     work from another's by that, and drops the file's clean blocks.
//  5. If backing changed under dirty data, that data is set aside, not merged.
//     It stays in the cache until the copy is durable.
//  6. A file is in the backlog exactly while backing is owed something of it.
//
// # Locking
//
// The placement's lock, which is the log's transaction, guards all state that has
// no other named. Exported methods take it themselves, and the others say what they need.
// An open file has three more, which are held across I/O: changing orders its writes
// and truncations, flushing allows one round, and shaping orders changes to backing's
// size and times with looks at them.
//
// The order is changing, failover's lock, flushing, shaping, and then the placement's locks.
package writeback
