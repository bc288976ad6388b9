// Package hdd is the backing directory: an ordinary tree that holds nothing of ours.
//
// Every call takes an open Handle and at most one name, and follows no symbolic
// link. So no call leaves the tree, whatever others do to it; paths may be of
// any length; and the directory can be hidden under its own mount. An Identity
// tells files apart across renames, remounts and recycled inode numbers.
//
// Disk and Handle are interfaces so that tests can crash and fail them. Open
// returns the real ones. They are safe for concurrent use, Close included, and
// keep no buffer that they were given. New files are subject to the process's
// umask, so a daemon clears it.
//
// Permission checks are the mount's business. Where the owner's own mode bits
// bar a call, as when dirty data is written back to a file that was made
// read-only since, the bits are lent for that one call. Stat never shows them,
// but the file's ctime moves.
package hdd
