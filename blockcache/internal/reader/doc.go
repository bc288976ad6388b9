// Package reader is the read path. It serves cached blocks from the log, fetches
// the others from backing, and offers those to the placement. It does not know how
// a file is written: a Source tells it the file's size, and when a fill has gone stale.
//
// # Invariants
//
//  1. Every page that comes from the device is verified. A bad clean block is a
//     miss, and a bad dirty block is ErrDirtyLost.
//  2. A fill never brings back bytes that a write has replaced. See File.fill.
//  3. A reader never waits for reclaim or write-back, unless the cache's pace has it do that work itself.
//
// # Locking
//
// A read whose blocks are all cached waits for no lock but its file's (see placement.Hit) and the RAM
// tier's, if there is one. Any other is planned under the placement's lock, and carried out without it. The
// methods take that lock themselves, unless their comment says that they need it.
// A file's read-ahead lock comes before it, and the lock of the misses under way after.
//
// No call keeps a buffer that it was given.
package reader
