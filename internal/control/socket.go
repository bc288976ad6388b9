package control

import (
	"fmt"
	"net"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

const addressPrefix = "@hybridfs/"

// Address names a daemon's socket.
type Address string

// AddressOf returns the address of the daemon for a backing directory,
// whichever path leads to it.
func AddressOf(backing string) (Address, error) {
	var st unix.Stat_t
	if err := unix.Stat(backing, &st); err != nil {
		return "", err
	}
	return Address(fmt.Sprintf("%s%x-%x", addressPrefix, st.Dev, st.Ino)), nil
}

// unixAddr refuses foreign names: any file system can answer AddressAttr.
func (a Address) unixAddr() (*net.UnixAddr, error) {
	if !strings.HasPrefix(string(a), addressPrefix) {
		return nil, fmt.Errorf("%q is not the address of a hybridfs daemon", a)
	}
	return &net.UnixAddr{Net: "unix", Name: string(a)}, nil
}

func peerOf(conn *net.UnixConn) (cred *unix.Ucred, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	if ctlErr := raw.Control(func(fd uintptr) {
		cred, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
	}); ctlErr != nil {
		return nil, ctlErr
	}
	return cred, err
}

// Trusted reports whether a user may steer this process's daemon.
func Trusted(uid uint32) bool { return trusts(uint32(os.Geteuid()), uid) }

func trusts(owner, uid uint32) bool { return uid == 0 || uid == owner }
