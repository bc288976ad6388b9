package hdd

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// The owner's bits that a call needs on its directory.
const (
	toSearch = unix.S_IXUSR
	toModify = unix.S_IXUSR | unix.S_IWUSR
)

// isElement reports whether name stays within its directory.
func isElement(name string) bool {
	return name != "" && name != ".." && !strings.Contains(name, "/")
}

// at runs a call on one name in the directory.
func (h *osHandle) at(op, name string, need uint32, call func() error) error {
	if !isElement(name) {
		return callError(op, unix.EINVAL)
	}
	return h.call(op, func() error { return h.disk.lender.try(call, need, h.fd) })
}

// between runs a call on a name in each of two directories.
func (h *osHandle) between(op, name string, newDir Handle, newName string, call func(newFD int) error) error {
	to, ok := newDir.(*osHandle)
	if !ok || to.disk != h.disk {
		return callError(op, unix.EXDEV)
	}
	if !isElement(name) || !isElement(newName) {
		return callError(op, unix.EINVAL)
	}
	return h.call(op, func() error {
		return to.use(func() error {
			return h.disk.lender.try(func() error { return call(to.fd) }, toModify, h.fd, to.fd)
		})
	})
}

func (h *osHandle) StatAt(name string) (attr Attr, err error) {
	if !isElement(name) {
		return Attr{}, callError("stat", unix.EINVAL)
	}
	err = h.call("stat", func() error {
		attr, err = h.disk.stat(h.fd, name, 0, false)
		if !needsDescriptor(err) {
			return err
		}
		fd, err := h.openPath(name)
		if err != nil {
			return err
		}
		defer closePath(fd)
		attr, err = h.disk.stat(fd, "", 0, false)
		return err
	})
	return attr, err
}

func (h *osHandle) openPath(name string) (fd int, err error) {
	err = h.disk.lender.try(func() error {
		// Only with O_DIRECTORY does O_PATH enter an automount, such as a child export of NFS.
		if h.disk.mounts.networked.Load() {
			if fd, err = openAt(h.fd, name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_DIRECTORY, 0); !errors.Is(err, unix.ENOTDIR) {
				return err
			}
		}
		fd, err = openAt(h.fd, name, unix.O_PATH|unix.O_NOFOLLOW, 0)
		return err
	}, toSearch, h.fd)
	return fd, err
}

// closePath closes an O_PATH descriptor, which has no error to report.
func closePath(fd int) { _ = unix.Close(fd) }

func (h *osHandle) Open(name string, access Access) (Handle, error) {
	if !isElement(name) {
		return nil, callError("open", unix.EINVAL)
	}
	var opened *osHandle
	err := h.call("open", func() error {
		fd, err := h.openPath(name)
		if err != nil {
			return err
		}
		if access == ForPath {
			opened = h.disk.newHandle(fd, ForPath)
			return nil
		}
		defer closePath(fd)
		opened, err = h.disk.reopen(fd, access)
		return err
	})
	if opened == nil {
		return nil, err
	}
	return opened, nil
}

func (h *osHandle) Create(name string, perm uint32) (Handle, error) {
	var created *osHandle
	err := h.at("create", name, toModify, func() error {
		// O_EXCL follows no symbolic link.
		fd, err := openAt(h.fd, name, unix.O_RDWR|unix.O_CREAT|unix.O_EXCL, perm)
		if err == nil {
			created = h.disk.newHandle(fd, ForWrite)
			created.device = h.device
		}
		return err
	})
	if err != nil {
		if created != nil {
			_ = created.Close() // err says more
		}
		return nil, err
	}
	return created, nil
}

func (h *osHandle) Mkdir(name string, perm uint32) error {
	return h.at("mkdir", name, toModify, func() error { return unix.Mkdirat(h.fd, name, perm) })
}

func (h *osHandle) Mknod(name string, mode uint32, rdev uint64) error {
	return h.at("mknod", name, toModify, func() error { return unix.Mknodat(h.fd, name, mode, int(rdev)) })
}

func (h *osHandle) Symlink(name, target string) error {
	return h.at("symlink", name, toModify, func() error { return unix.Symlinkat(target, h.fd, name) })
}

func (h *osHandle) Unlink(name string) error {
	return h.at("unlink", name, toModify, func() error { return unix.Unlinkat(h.fd, name, 0) })
}

func (h *osHandle) Rmdir(name string) error {
	return h.at("rmdir", name, toModify, func() error { return unix.Unlinkat(h.fd, name, unix.AT_REMOVEDIR) })
}

func (h *osHandle) Link(name string, newDir Handle, newName string) error {
	return h.between("link", name, newDir, newName, func(newFD int) error {
		return unix.Linkat(h.fd, name, newFD, newName, 0)
	})
}

func (h *osHandle) Rename(name string, newDir Handle, newName string, flags uint32) error {
	return h.between("rename", name, newDir, newName, func(newFD int) error {
		return unix.Renameat2(h.fd, name, newFD, newName, uint(flags))
	})
}

type direntBuffer [32 << 10]byte

var direntBuffers = sync.Pool{New: func() any { return new(direntBuffer) }}

func (h *osHandle) List() (entries []Entry, err error) {
	buf := direntBuffers.Get().(*direntBuffer)
	defer direntBuffers.Put(buf)
	h.listing.Lock()
	defer h.listing.Unlock()
	err = h.call("list", func() error {
		h.spareAtime()
		entries = nil
		if _, err := unix.Seek(h.fd, 0, io.SeekStart); err != nil {
			return err
		}
		for {
			n, err := unix.Getdents(h.fd, buf[:])
			if err != nil || n == 0 {
				return err
			}
			entries = appendDirents(entries, buf[:n])
		}
	})
	if err != nil {
		return nil, err
	}
	return entries, nil
}

// appendDirents decodes the kernel's linux_dirent64 records:
//
//	| inode 8 | offset 8 | record length 2 | type 1 | name, NUL, padding |
func appendDirents(entries []Entry, buf []byte) []Entry {
	const lengthAt, typeAt, nameAt, typeShift = 16, 18, 19, 12
	for len(buf) > 0 {
		length := binary.NativeEndian.Uint16(buf[lengthAt:])
		name, _, _ := bytes.Cut(buf[nameAt:length], []byte{0})
		if string(name) != "." && string(name) != ".." {
			entries = append(entries, Entry{
				Name:  string(name),
				Inode: binary.NativeEndian.Uint64(buf),
				Type:  uint32(buf[typeAt]) << typeShift,
			})
		}
		buf = buf[length:]
	}
	return entries
}
