package main

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/internal/control"
	"github.com/hybridfs/hybridfs/internal/kernel/mounttab"
)

const (
	maxAttributeBytes = 64 << 10
	rootNode          = 1
)

// target is a file or directory in a mount. While it is open the kernel keeps
// its node, and the mount is busy.
type target struct {
	path    string
	fd      int
	address control.Address
	node    uint64
}

func openTarget(path string) (*target, error) {
	defer mounttab.StayInterruptible()()
	t, err := tryTarget(path)
	if errors.Is(err, unix.EACCES) && becomeOwner(path) {
		t, err = tryTarget(path)
	}
	switch {
	case err == nil:
		return t, nil
	case errors.Is(err, unix.ENODATA) || errors.Is(err, unix.ENOTSUP):
		return nil, fmt.Errorf("%s is not in a hybridfs mount", path)
	case errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED):
		return nil, fmt.Errorf("%s: the mount's daemon is gone; 'hybridfs mount' or 'hybridfs umount' clears the mount point", path)
	}
	return nil, fmt.Errorf("%s: %w", path, err)
}

func tryTarget(path string) (*target, error) {
	fd, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	t := &target{path: path, fd: fd}
	var node []byte
	address, err := t.attribute(control.AddressAttr)
	if err == nil {
		node, err = t.attribute(control.NodeAttr)
	}
	if err == nil {
		t.address = control.Address(address)
		t.node, err = strconv.ParseUint(string(node), 10, 64)
	}
	if err != nil {
		t.close()
		return nil, err
	}
	return t, nil
}

func (t *target) attribute(name string) ([]byte, error) {
	value := make([]byte, maxAttributeBytes)
	for {
		n, err := unix.Getxattr("/proc/self/fd/"+strconv.Itoa(t.fd), name, value)
		if !errors.Is(err, unix.EINTR) {
			return value[:max(n, 0)], err
		}
	}
}

func (t *target) close() { unix.Close(t.fd) }

// daemonAt finds the daemon behind a path, and leaves the mount idle.
func daemonAt(path string) (control.Address, error) {
	t, err := openTarget(path)
	if err != nil {
		return "", err
	}
	t.close()
	return t.address, nil
}

// becomeOwner lets root into a user's mount. The kernel keeps everyone else
// out of a FUSE mount without allow_other, even root.
func becomeOwner(path string) bool {
	if os.Geteuid() != 0 {
		return false
	}
	resolved, err := mounttab.ResolveReachable(path)
	if err != nil {
		return false
	}
	m, _ := mounttab.Holding(resolved)
	return m != nil && m.UID != 0 &&
		syscall.Setgroups(nil) == nil && syscall.Setgid(m.GID) == nil && syscall.Setuid(m.UID) == nil
}
