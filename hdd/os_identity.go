package hdd

import (
	"encoding/binary"
	"errors"
	"hash/fnv"

	"golang.org/x/sys/unix"
)

// errNewMount is stat's answer for a name on a file system that it has not met yet.
var errNewMount = errors.New("first file seen on this file system")

// needsDescriptor reports whether a stat by name has to be repeated on an open file.
func needsDescriptor(err error) bool {
	return err != nil && (errors.Is(err, errNewMount) || errors.Is(err, unix.EACCES))
}

const statxFlags = unix.AT_EMPTY_PATH | unix.AT_SYMLINK_NOFOLLOW | unix.AT_NO_AUTOMOUNT

// statx describes name in the directory fd, or with an empty name fd itself.
func statx(fd int, name string, st *unix.Statx_t) error { return statxWith(fd, name, 0, st) }

func statxWith(fd int, name string, flags int, st *unix.Statx_t) error {
	const fields = unix.STATX_BASIC_STATS | unix.STATX_BTIME | unix.STATX_MNT_ID_UNIQUE
	return uninterrupted(func() error { return unix.Statx(fd, name, statxFlags|flags, fields, st) })
}

// statxType asks only for what never changes, which spares a network file system a round trip.
func statxType(fd int, st *unix.Statx_t) error {
	return uninterrupted(func() error {
		return unix.Statx(fd, "", statxFlags|unix.AT_STATX_DONT_SYNC, unix.STATX_TYPE, st)
	})
}

func deviceOf(st *unix.Statx_t) uint64 { return unix.Mkdev(st.Dev_major, st.Dev_minor) }

// stat takes two system calls. If name is replaced between them, the identity
// is that of no file, which is safe: nothing cached or logged matches it.
// A birth other than 0 is known already. fresh passes by the cache of a network file system.
func (d *osDisk) stat(fd int, name string, birth uint64, fresh bool) (Attr, error) {
	var st unix.Statx_t
	look := func(flags int) error {
		return d.lender.observe(func() error { return statxWith(fd, name, flags, &st) })
	}
	flags := d.mounts.root.statFlags(fresh)
	if err := look(flags); err != nil {
		return Attr{}, err
	}
	fs := d.mounts.find(&st)
	if (fs == nil || st.Attributes&unix.STATX_ATTR_AUTOMOUNT != 0) && name != "" {
		return Attr{}, errNewMount
	}
	if fs == nil {
		var err error
		if fs, err = d.mounts.add(fd, &st); err != nil {
			return Attr{}, err
		}
	}
	if needed := fs.statFlags(fresh); needed&^flags != 0 {
		if err := look(needed); err != nil {
			return Attr{}, err
		}
	}
	quirks := fs.quirks
	if st.Attributes&unix.STATX_ATTR_APPEND != 0 {
		quirks |= AppendOnly
	}
	if birth == 0 {
		var err error
		if birth, err = fs.birth(fd, name, &st); err != nil {
			return Attr{}, err
		}
	}
	return Attr{
		ID:   Identity{Volume: fs.volume, Inode: st.Ino, Birth: birth},
		Mode: uint32(st.Mode), Nlink: st.Nlink, UID: st.Uid, GID: st.Gid,
		Rdev: unix.Mkdev(st.Rdev_major, st.Rdev_minor),
		Size: int64(st.Size), Sectors: int64(st.Blocks),
		Atime: timeOf(st.Atime), Mtime: timeOf(st.Mtime), Ctime: timeOf(st.Ctime),
		Quirks: quirks,
	}, nil
}

// statFlags asks the server where the client may answer with old values, or, as SMB's does, with times that it made up.
func (t traits) statFlags(fresh bool) int {
	if t.quirks.Has(WritesKeepTime) || fresh && t.quirks.Has(OpenKeepsName) {
		return unix.AT_STATX_FORCE_SYNC
	}
	return 0
}

// timeOf caps the nanoseconds, since Linux passes on whatever an inode or a server holds there.
func timeOf(t unix.StatxTimestamp) Time { return Time{Sec: t.Sec, Nsec: min(t.Nsec, MaxNsec)} }

// birth needs the generation as well as the birth time, because ext4 can hand
// out an inode number twice within one tick of its clock.
func (fs *fileSystem) birth(fd int, name string, st *unix.Statx_t) (uint64, error) {
	if !fs.stableInodes {
		return 0, nil
	}
	facts := make([]byte, 0, 64)
	if st.Mask&unix.STATX_BTIME != 0 && !fs.ignoreBtime {
		facts = binary.LittleEndian.AppendUint64(facts, uint64(st.Btime.Sec))
		facts = binary.LittleEndian.AppendUint32(facts, st.Btime.Nsec)
	}
	if fs.hasHandles {
		handle, err := exportHandle(fd, name)
		if err != nil {
			return 0, err
		}
		if fs.handleTail > 0 {
			handle = handle[max(0, len(handle)-fs.handleTail):]
		}
		facts = append(facts, handle...)
	}
	if len(facts) == 0 {
		return 0, nil
	}
	return digest(facts), nil
}

// exportHandle returns the bytes by which an NFS server would know the file. They include its generation.
func exportHandle(fd int, name string) (bytes []byte, err error) {
	err = uninterrupted(func() error {
		handle, _, err := unix.NameToHandleAt(fd, name, unix.AT_EMPTY_PATH)
		if err == nil {
			bytes = handle.Bytes()
		}
		return err
	})
	return bytes, err
}

// digest is never 0. Its values are stored in caches, so it must not change.
func digest(facts []byte) uint64 {
	hash := fnv.New64a()
	_, _ = hash.Write(facts) // a hash takes any bytes
	return max(hash.Sum64(), 1)
}
