// Package placement decides which blocks are on flash, and where. It admits
// blocks as the policy and the wear budget advise, keeps pins, and reclaims
// containers. It knows a file only as an id with blocks: no size, no backing.
//
// A policy only advises. Placement alone decides what is safe to drop, so a bad policy costs hits and never data.
//
// # Invariants
//
//  1. A page is live exactly if its file's index maps a block to it, and dirty
//     exactly if the file's dirty set does too.
//  2. A live page is kept exactly if the policy holds its block. One that is
//     neither kept, dirty nor pinned is dropped by the next reclaim.
//  3. A dirty block leaves only by CleanFlushed, by a newer version, or by Remove.
//     Reclaim moves it with its flushing mark.
//
// Check verifies the first two, and a build with the tag invariants does so as it goes.
//
// # Locking
//
// Placement.Lock is the log's lock, so that a commit finds pages and files in
// step. A method needs it unless its comment says otherwise.
//
// A hit does not wait for it. Hit takes its file's own lock, which Placement takes after the
// log's to change that file's index. The hit then waits in its file's batch, and whoever next
// calls Lock tells the policy of all batches before anything else. A hit that fills a
// batch does so itself, if the lock is free or Config.Events asks for it.
//
// A transaction that changes a file's content or size calls Show first. Until it ends, Hit
// fails on that file, and the reader takes the lock. So every read sees a whole transaction or none of it.
//
// The order is reclaim's own lock, then the log's locks, then one file's.
package placement
