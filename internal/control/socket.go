package control

import (
	"fmt"
	"net"
	"os"
	"regexp"
	"strconv"

	"golang.org/x/sys/unix"
)

const addressPrefix = "@hybridfs/"

// Address names a daemon's socket, as @hybridfs/DEVICE-INODE/USER-RANDOM: the
// backing directory, and the user whom the daemon runs as. A claim on a path has
// the device 0, which no file system has, and a digest for the inode.
type Address string

var addressPattern = regexp.MustCompile(`^` + addressPrefix + `[0-9a-f]+-[0-9a-f]+/([0-9]+)-\w+$`)

func (a Address) unixAddr() *net.UnixAddr { return &net.UnixAddr{Net: "unix", Name: string(a)} }

// connect refuses a foreign name, since any file system can answer AddressAttr,
// and a foreign listener, since anyone can take a name that a daemon has left.
func (a Address) connect() (*net.UnixConn, *unix.Ucred, error) {
	match := addressPattern.FindStringSubmatch(string(a))
	if match == nil {
		return nil, nil, fmt.Errorf("%q is not the address of a hybridfs daemon", a)
	}
	conn, err := net.DialUnix("unix", nil, a.unixAddr())
	if err != nil {
		return nil, nil, fmt.Errorf("cannot reach the daemon (is it in another network namespace?): %w", err)
	}
	peer, err := peerOf(conn)
	// A daemon in a user namespace knows our own user by another number.
	if err == nil && strconv.FormatUint(uint64(peer.Uid), 10) != match[1] && !Trusted(peer.Uid) {
		err = fmt.Errorf("cannot reach the daemon: user %d has taken its socket's name", peer.Uid)
	}
	if err != nil {
		conn.Close()
		return nil, nil, err
	}
	return conn, peer, nil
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
