package hdd

import (
	"errors"
	"strings"

	"golang.org/x/sys/unix"
)

// maxXattrBytes is the kernel's limit on a value, and on a list of names.
const maxXattrBytes = 64 << 10

func (h *osHandle) Stat() (attr Attr, err error) {
	err = h.call("stat", func() error {
		// What we decide by an open file's attributes must not rest on a client's cache. Opening has just filled that.
		fresh := h.access != ForPath && !h.isDir && h.birth.Load() != 0
		if attr, err = h.disk.stat(h.fd, "", h.birth.Load(), fresh); err == nil {
			h.birth.Store(attr.ID.Birth)
		}
		return err
	})
	return attr, err
}

func (h *osHandle) Statfs() (Space, error) {
	var st unix.Statfs_t
	var quota int64
	var limited bool
	if err := h.call("statfs", func() error {
		if !h.isDir {
			quota, limited = quotaOf(h.fd)
		}
		return unix.Fstatfs(h.fd, &st)
	}); err != nil {
		return Space{}, err
	}
	if st.Frsize == 0 {
		st.Frsize = st.Bsize
	}
	return Space{
		BlockSize: int64(st.Frsize),
		Blocks:    st.Blocks, Free: st.Bfree, Available: st.Bavail,
		Files: st.Files, FreeFiles: st.Ffree,
		NameMax: uint32(st.Namelen),
		Limited: limited, QuotaBytes: quota,
	}, nil
}

func (h *osHandle) Readlink() (target string, err error) {
	err = h.call("readlink", func() error {
		var buf [unix.PathMax]byte
		n, err := unix.Readlinkat(h.fd, "", buf[:])
		if errors.Is(err, unix.ENOENT) { // what an empty name gets on anything but a link
			return unix.EINVAL
		}
		if err == nil {
			target = string(buf[:n])
		}
		return err
	})
	return target, err
}

// changeMode runs a call that may change the mode, at a time when no bits are on loan.
func (h *osHandle) changeMode(op string, call func() error) error {
	return h.call(op, func() error { return h.disk.lender.without(call) })
}

func (h *osHandle) Chmod(perm uint32) error {
	return h.changeMode("chmod", func() error {
		if h.access == ForPath {
			return unix.Chmod(procPath(h.fd), perm)
		}
		return unix.Fchmod(h.fd, perm)
	})
}

func (h *osHandle) Chown(uid, gid int) error {
	return h.changeMode("chown", func() error {
		return withinQuotas(func() error { return unix.Fchownat(h.fd, "", uid, gid, unix.AT_EMPTY_PATH) })
	})
}

func (h *osHandle) SetTimes(atime, mtime *Time) error {
	times := []unix.Timespec{{Nsec: unix.UTIME_OMIT}, {Nsec: unix.UTIME_OMIT}}
	for i, t := range []*Time{atime, mtime} {
		if t != nil && (!setExactly(&times[i].Sec, t.Sec) || !setExactly(&times[i].Nsec, int64(t.Nsec))) {
			return callError("set times", unix.EOVERFLOW)
		}
	}
	return h.call("set times", func() error { return unix.UtimesNanoAt(unix.AT_FDCWD, procPath(h.fd), times, 0) })
}

// setExactly stores v in a field whose width depends on the platform, and reports whether it fits.
func setExactly[T int32 | int64](field *T, v int64) bool {
	*field = T(v)
	return int64(*field) == v
}

// fetch runs a call that fills a buffer of a size not known beforehand.
func fetch(call func(buf []byte) (int, error)) ([]byte, error) {
	buf := make([]byte, 256)
	n, err := call(buf)
	if errors.Is(err, unix.ERANGE) {
		buf = make([]byte, maxXattrBytes)
		n, err = call(buf)
	}
	if err != nil {
		return nil, err
	}
	return buf[:n], nil
}

func (h *osHandle) GetXattr(name string) (value []byte, err error) {
	get := func(buf []byte) (int, error) {
		if h.access == ForPath {
			return unix.Getxattr(procPath(h.fd), name, buf)
		}
		return unix.Fgetxattr(h.fd, name, buf)
	}
	err = h.call("getxattr", func() error {
		if isACL(name) { // an ACL repeats the owner's bits
			return h.disk.lender.without(func() error { value, err = fetch(get); return err })
		}
		return h.disk.lender.try(func() error { value, err = fetch(get); return err }, unix.S_IRUSR, h.fd)
	})
	return value, err
}

func isACL(xattr string) bool { return strings.HasPrefix(xattr, "system.") }

func (h *osHandle) changeXattr(op, name string, call func() error) error {
	if isACL(name) {
		return h.changeMode(op, call)
	}
	return h.call(op, func() error { return h.disk.lender.try(call, unix.S_IWUSR, h.fd) })
}

func (h *osHandle) SetXattr(name string, value []byte, flags int) error {
	return h.changeXattr("setxattr", name, func() error {
		if h.access == ForPath {
			return unix.Setxattr(procPath(h.fd), name, value, flags)
		}
		return unix.Fsetxattr(h.fd, name, value, flags)
	})
}

func (h *osHandle) RemoveXattr(name string) error {
	return h.changeXattr("removexattr", name, func() error {
		if h.access == ForPath {
			return unix.Removexattr(procPath(h.fd), name)
		}
		return unix.Fremovexattr(h.fd, name)
	})
}

func (h *osHandle) ListXattrs() (names []string, err error) {
	err = h.call("listxattr", func() error {
		list, err := fetch(func(buf []byte) (int, error) {
			if h.access == ForPath {
				return unix.Listxattr(procPath(h.fd), buf)
			}
			return unix.Flistxattr(h.fd, buf)
		})
		names = strings.FieldsFunc(string(list), func(r rune) bool { return r == 0 })
		return err
	})
	return names, err
}
