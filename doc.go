// Package hybridfs mounts a directory through an SSD cache, from a Go program.
//
// Mount does what the command "hybridfs mount --foreground" does, and the
// command's stats, flush, umount and the rest work on the result. The package
// prints nothing, never exits and handles no signal: a program that is told to
// stop should call Unmount. If it ends without that, the next mount recovers as
// after a crash.
//
// # A process must not touch its own mount
//
// The process that calls Mount answers the kernel's requests. If it also opens,
// maps or runs a file below the mount point, or starts a child with its working
// directory there, it can wait for itself for ever, and even SIGKILL may not end
// it. Use the files from another process. For the same reason, no path in a
// Config may lie in another mount of the same process.
//
// Package policy takes policies of your own, and package blockcache is the engine without a mount.
package hybridfs
