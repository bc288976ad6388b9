// Package fake is a computer that can lose power: an SSD and a backing
// directory in memory, which keep what was synced apart from what was not.
//
//	m := fake.New(fake.Options{})
//	... run on m.Store() and m.Disk() ...
//	after := m.PowerCut(seed) // another machine; m runs on
//
// One lock covers both devices, so an image is of one instant, and everything is
// safe for concurrent use. Given the same calls and seeds, all results are the same.
//
// # Personalities
//
// Options.Personality picks the file system that backing imitates. Local promises
// no more than hdd.Handle does. The others follow Linux 6.1 with NFS 4.2, Samba
// and the kernel's exFAT. Each refuses what it lacks with the real errno, and
// Personality.Supports tells beforehand. Unlike the real ones, all of them store
// modes, tell upper case from lower, and change names atomically.
//
// On NFS and SMB, Machine.Disk is the client and Machine.Outsider a program on the
// server. A power cut hits the client alone. Every change but a write is durable
// when it returns, and one of attributes or size also saves the file's earlier writes.
//
// On NFS:
//   - A file that is removed or replaced while any handle has it open by that name
//     stays as .nfsXXXX until the last close. Kill removes that name; PowerCut leaves it.
//   - A handle of what an outsider removed gives ESTALE; see Options.QuietRemovals.
//   - A child export is an automount; see Machine.Nest.
//
// On SMB:
//   - A file that is removed while it is open keeps its name until the last close.
//     The name shows, but can be neither opened nor made again.
//   - A rename over an open file fails with EACCES, and removes that file in the same way.
//   - A directory cannot be renamed while a file or a listed directory is open below it.
//   - A ForPath handle is only a name. It bars nothing, and once its file is gone it
//     gives ENOENT, or acts on the next file of that name.
//   - A write moves the mtime at the next sync, or else a second after the close.
//     A mtime that is set while the file is open for writing withstands writes until the close.
//   - The server's ctime is the mtime, and both are rounded to the nearest second.
//   - Without Options.FreshStats, a stat shows the client's own idea of the times from a
//     change until a second after the close. Closing a written file makes that the present.
//   - Inode numbers are not stable.
//
// On ExFAT, times have steps of 10 ms, and a rename moves no ctime. A power cut brings
// new inode numbers, turns each ctime into the mtime, and resets the times of the root.
//
// # Calls that land late
//
// A call can hang in the network and take effect long after its caller died.
// A Hook builds such an image in three steps, and the call goes on as usual on m:
//
//	late := c.Late() // nil unless c changes backing
//	image := m.PowerCut(seed) // or m.Kill()
//	err := image.Land(late, 3*time.Hour) // now, or at any later time
package fake
