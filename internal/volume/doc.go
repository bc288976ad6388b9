// Package volume is the file system without FUSE: it joins the names and
// attributes of the backing directory to the content in the cache. The mount,
// offline recovery and the crash simulator all run this code.
//
// # The tree
//
// What backing has said of names and attributes is kept on flash, by package
// tree. An exclusive volume trusts it. Any other asks backing again after
// Revalidate, and serves the tree unchecked only while backing is missing.
// Each mount has an era, so one record ends the trust in all older facts.
//
// The tree must never disagree with backing plus what the log owes it:
//
//  1. A doubt reaches flash before the change to backing that it covers.
//  2. A doubt leaves the log only after backing has synced that change, and
//     the tree's leaves with its result have been handed to the log.
//  3. A mount strikes out what the remaining doubts cover, before it serves.
//  4. What a look at backing shows is kept only if no change of ours overlapped it.
//
// The log keeps the order of its changes, so a crash finds the doubt or the
// result. A doubt that covers nothing on flash need not be waited for. A
// volume that is not exclusive logs one doubt, of everything.
//
// # Names
//
// A change to a name is applied to backing at once, unsynced. For a regular
// file it is also recorded in a note in the cache's log, so that a barrier need
// not wait for the disk. The note states results: the paths that must denote
// the file, the paths that must no longer, and whether the file can be made
// anew. A checkpoint syncs the changed directories and retires all that; what
// remains says where a file with dirty data is to be found.
//
// After a crash the disk may be behind the log or ahead of it:
//
//   - Behind, replay rolls it forward, and checks identity before each step.
//   - A rename, a link, and the unlink of a file with dirty data are committed
//     to the log before they are applied, so the disk is never ahead of those.
//   - It can be ahead by the creation of an empty file, which replay ignores or
//     adopts, and by the unlink of a clean or a new file. The new file is made again.
//
// All else (directories, symbolic links, devices, exchanges, extended
// attributes, and everything on a file system without stable identities) is
// not logged. The next barrier runs a checkpoint instead, and counts as slow.
// A file that is created while such a change is unsynced is volatile: no
// barrier has covered it, and its directory may not be the one on the disk. So
// replay gives it no name, and drops it if it has none.
//
// # Descriptors
//
// On NFS and SMB an open descriptor keeps or bars a name. So a removal or a rename
// first closes ours, unless a program has the file open, and idle ones are closed anyway.
//
// # Concurrency
//
// All methods are safe for concurrent use. The lock order is loader.swapping, Volume.names,
// Volume.renaming, inode.entries, inode.gate, the engine's file locks,
// Volume.moving, journal.mu, Volume.mu. inode.recording comes before Volume.mu and the
// tree's lock, and changes.mu is never taken under Volume.mu. A read that hits takes none of them.
// No call keeps a buffer that it was given.
package volume
