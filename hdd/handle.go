package hdd

import (
	"io"
	"syscall"
)

// Time is nanoseconds and seconds since 1970, over the whole range that a file system stores.
type Time struct {
	Sec  int64
	Nsec uint32
}

// SameRounded reports whether the times are equal, or one is the other in whole seconds.
// Samba gives whole seconds on one connection, and finer times of the same file on the next.
func (t Time) SameRounded(other Time) bool {
	if t.Nsec != 0 {
		t, other = other, t
	}
	return t == other || t.Nsec == 0 && other.Nsec != 0 && (t.Sec == other.Sec || t.Sec == other.Sec+1)
}

// MaxNsec bounds Nsec in every Time that a Handle returns. The cache can store no more.
const MaxNsec = 999_999_999

// Identity tells one backing file from every other, also from a later file
// that got the same inode number.
type Identity struct {
	// Volume is 0 on the root's file system. For one nested in it, it is a
	// number that survives a remount.
	Volume uint64
	Inode  uint64
	// Birth mixes the birth time and the generation. It is 0 where the file
	// system has neither, or does not keep inode numbers across mounts.
	Birth uint64
}

// Stable reports whether the identity still means this file after a remount of backing.
func (id Identity) Stable() bool { return id.Birth != 0 }

// Attr is what stat says.
type Attr struct {
	ID                  Identity
	Mode                uint32 // type and permission bits, as in st_mode
	Nlink               uint32
	UID, GID            uint32
	Rdev                uint64
	Size                int64
	Sectors             int64 // st_blocks
	Atime, Mtime, Ctime Time
	Quirks              Quirks
}

// Quirks are the ways in which a file behaves unlike an ordinary one on a local disk.
type Quirks uint8

const (
	// OpenKeepsName is set on NFS and SMB. A file that is removed while it is open
	// keeps a name until it is closed, so its directory cannot be removed.
	OpenKeepsName Quirks = 1 << iota
	// OpenBarsRename is set on SMB. A file that is open cannot be replaced, nor a
	// directory above it renamed, and the attempt may delete the file.
	OpenBarsRename
	// WritesKeepTime is set on SMB, where a write need not move the mtime, and closing
	// may. Only a time that was set after the last write is sure to stay.
	WritesKeepTime
	// SyncsNamesByFile is set on SMB, where syncing a directory does nothing. A server that loses
	// power may lose a file's new name, unless the file is synced through a handle that can write.
	SyncsNamesByFile
	// AppendOnly is set on a file that takes writes only at its end.
	AppendOnly
)

// Has reports whether any of the quirks is set.
func (q Quirks) Has(quirks Quirks) bool { return q&quirks != 0 }

// IsDir reports whether the attributes are a directory's.
func (a Attr) IsDir() bool { return a.Mode&syscall.S_IFMT == syscall.S_IFDIR }

// IsRegular reports whether the attributes are a regular file's.
func (a Attr) IsRegular() bool { return a.Mode&syscall.S_IFMT == syscall.S_IFREG }

// Entry is one name in a directory.
type Entry struct {
	Name  string
	Inode uint64
	Type  uint32 // the S_IFMT bits, or 0 if the file system does not say
}

// Space is what statfs says, in blocks of BlockSize bytes.
type Space struct {
	BlockSize               int64
	Blocks, Free, Available uint64
	Files, FreeFiles        uint64
	NameMax                 uint32
	// Limited is set for a regular file whose user or group has a quota, which leaves QuotaBytes.
	Limited    bool
	QuotaBytes int64
}

// Access says what a handle is opened for.
type Access uint8

const (
	// ForPath suits any kind of file, and never opens a device or a FIFO. It
	// allows all but reading, writing, listing and syncing.
	ForPath Access = iota
	// ForRead adds reading, listing and syncing, on a regular file or a directory.
	ForRead
	// ForWrite adds writing, on a regular file.
	ForWrite
)

// Handle is an open file or directory of backing. It is safe for concurrent
// use. A name is one path element, and no call follows a symbolic link.
// Errors unwrap to a syscall.Errno.
type Handle interface {
	Directory
	Content
	Attributes
	io.Closer
}

// Directory holds the calls that take a name within the handle.
type Directory interface {
	StatAt(name string) (Attr, error)
	Open(name string, access Access) (Handle, error)
	// Create makes a regular file that must not exist yet, and opens it ForWrite.
	Create(name string, perm uint32) (Handle, error)
	Mkdir(name string, perm uint32) error
	Mknod(name string, mode uint32, rdev uint64) error
	Symlink(name, target string) error
	// Link makes newName in newDir another name of name.
	Link(name string, newDir Handle, newName string) error
	Unlink(name string) error
	Rmdir(name string) error
	// Rename takes the flags of renameat2.
	Rename(name string, newDir Handle, newName string, flags uint32) error
	// List returns every entry but "." and "..".
	List() ([]Entry, error)
}

// Content holds the calls on a file's bytes.
type Content interface {
	// ReadAt is short, with a nil error, only at the end of the file.
	ReadAt(p []byte, off int64) (int, error)
	// WriteAt is short only with an error.
	WriteAt(p []byte, off int64) (int, error)
	Truncate(size int64) error
	// Allocate takes the modes of fallocate.
	Allocate(mode uint32, off, length int64) error
	// Find is lseek with SEEK_DATA or SEEK_HOLE.
	Find(off int64, whence int) (int64, error)
	// CheckSize returns EFBIG if the file system cannot hold a file so long.
	CheckSize(size int64) error
	// StartWriting sends the file's modified pages to the disk, and does not wait.
	StartWriting()
	// Prefetch starts to read a range into the kernel's cache, in order, and does not wait.
	Prefetch(off, length int64)
	// DropPages lets the kernel forget its clean copy of a range.
	DropPages(off, length int64)
	// Sync is fsync: a file's bytes and attributes, or a directory's entries
	// and attributes. It promises nothing about the handle's own name.
	Sync() error
	// SyncData is fdatasync: a file's bytes and size, but not its times.
	SyncData() error
}

// Attributes holds the calls on the inode.
type Attributes interface {
	Stat() (Attr, error)
	Statfs() (Space, error)
	Readlink() (string, error)
	Chmod(perm uint32) error
	// Chown leaves an id of -1 as it is.
	Chown(uid, gid int) error
	// SetTimes leaves a nil time as it is, and takes an Nsec of UTIME_NOW for the present.
	SetTimes(atime, mtime *Time) error
	GetXattr(name string) ([]byte, error)
	SetXattr(name string, value []byte, flags int) error
	RemoveXattr(name string) error
	ListXattrs() ([]string, error)
}

// Disk is a backing directory.
type Disk interface {
	// Root is open ForRead until Close.
	Root() Handle
	// SyncEach has the effect of Sync on each handle and returns each one's
	// error, in as few commits of the disk's journal as it can.
	SyncEach(handles []Handle) []error
	// SyncAll makes everything on the root's file system durable, where the file system can.
	SyncAll() error
	io.Closer
}
