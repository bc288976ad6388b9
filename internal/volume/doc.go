// Package volume is the file system without FUSE: it joins the names and
// attributes of the backing directory to the content in the cache. The mount,
// offline recovery and the crash simulator all run this code.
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
// Volume.moving, journal.mu, Volume.mu. A read that hits takes none of them.
// No call keeps a buffer that it was given.
package volume
