// Package blockcache is the engine: it keeps 4 KiB blocks of files on flash,
// writes dirty ones back, and recovers after a crash. It knows nothing of FUSE
// or of file names.
//
// A caller meets it in five ways:
//
//   - It reads: [Cache.Open] gives a [File], and [File.Read] its bytes.
//   - It writes: [File.Write], [File.SetAttr] and [File.Allocate].
//   - It sets barriers: [File.Barrier] for one file, and [Cache.Drain] for all.
//   - It logs records of its own, in transactions: [Cache.Apply], [Cache.Await] and [Cache.Records].
//     Whole blocks of its own are [Cache.Images].
//   - It is called back to open and sync files: [Backing] and [Disk].
//
// [Cache.Status] and [File.Status] tell how things stand.
//
// # Life cycle
//
// [Format] makes a cache. [Load] reads it, and [Cache.Start] makes it writable.
// The caller then settles each file of [Cache.Recovered], and [Cache.Resume] begins
// the service. If the SSD fails, the cache goes on from backing. [Cache.Drain] and [Cache.Close] end it.
//
// # Concurrency
//
// Between Resume and Close, all methods are safe for concurrent use. Reads of cached blocks
// share no lock, unless there is a RAM tier or a Recorder. No call keeps a buffer that it was given, but for Apply.
//
// # The rooms
//
// This package only joins the packages under internal/. Each has its own state,
// states its invariants and its locking, and imports only those after it:
//
//	replay     drives the others with a trace, for the simulator
//	writeback  files: writes, barriers, rounds of write-back, conflicts, a failed SSD
//	reader     the read path: hits, misses, fills, read-ahead
//	placement  which blocks are on flash: admission, pins, reclaim, the wear budget
//	flashlog   the log: append, commit, free, load
//	evidence   tells our own half-finished write-back from another's edit
//	ramtier    pages kept in RAM
//	extent     the index of one file
//	format     the bytes on flash
package blockcache
