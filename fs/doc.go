// Package fs serves a volume to the kernel over FUSE. It translates requests
// and keeps next to no state: files, names and dirty data belong to the volume.
//
// # What the kernel keeps
//
// Speed comes from requests that are never sent. Unless Revalidate is 0:
//
//   - There are no open files. OPEN and OPENDIR are answered once, with ENOSYS,
//     and the kernel keeps pages and listings from one open to the next. Only
//     over NFS and SMB are files opened, since a removal must know of them.
//   - Writes gather in the page cache, and arrive at close, at fsync or when the
//     kernel sees fit. Meanwhile the kernel owns a file's size and times, and
//     sends the times in a SETATTR of their own.
//   - Names, missing names, listings and attributes are good for Revalidate.
//     outside.go says how the kernel then learns of a change to a file.
//
// So the kernel may hold data that the volume has not seen. Whatever must not
// miss it (a hole search, a flush, stopping under open files) first has the
// kernel send it; see pull.
//
// Permission checks and file locks are the kernel's.
//
// # Concurrency
//
// Requests run concurrently, and ignore interrupts: any signal to the caller
// raises one, and programs do not expect EINTR from a disk. Each holds the gate
// shared while it uses the volume, so nothing is acknowledged after Stop. No
// buffer of a request is kept after its handler returns. The daemon must never
// touch its own mount.
//
// # When backing hangs
//
// The kernel lets no caller go before its request is answered, not even a killed
// one. So requests pass the usher, which lists them in the lobby while they run.
// The lobby answers a request early if it is overdue and its caller is dying, or
// if remembered attributes will do. The handler runs on to its end, and the usher
// then gives back what the kernel never got, and tells it what has changed.
package fs
