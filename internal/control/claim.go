package control

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"net"
	"os"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// socketTable lists the Unix sockets of our network namespace.
const socketTable = "/proc/self/net/unix"

// Claim is the wish to be the only daemon on a backing directory.
type Claim struct {
	prefix string // of every address that claims the directory
	owner  uint32 // of the directory
}

// ClaimOn returns the same claim whichever path leads to the directory.
func ClaimOn(backing string) (Claim, error) {
	var st unix.Stat_t
	if err := unix.Stat(backing, &st); err != nil {
		return Claim{}, err
	}
	return Claim{fmt.Sprintf("%s%x-%x/", addressPrefix, st.Dev, st.Ino), st.Uid}, nil
}

const pathPrefix = addressPrefix + "0-"

// ClaimOnPath is for a directory that may be absent, and does not look at it. The path must be
// resolved. It is no claim on the directory: that meets the daemons which came by other paths too.
func ClaimOnPath(backing string) Claim {
	// Containers can share their sockets, and each mean another directory by the same path.
	namespace, _ := os.Readlink("/proc/self/ns/mnt")
	sum := sha256.Sum256([]byte(namespace + backing))
	return Claim{fmt.Sprintf("%s%x/", pathPrefix, sum[:16]), uint32(os.Geteuid())}
}

// OnPath reports whether the claim came from ClaimOnPath.
func (c Claim) OnPath() bool { return strings.HasPrefix(c.prefix, pathPrefix) }

// Check returns a TakenError if a daemon holds the claim, and does not take it.
func (c Claim) Check() error { return c.checkRivals("") }

// YieldsTo reports whether a daemon of that user keeps ours off the directory.
// Anyone can pretend to be a daemon, so only we, root and the directory's owner count.
func (c Claim) YieldsTo(uid uint32) bool { return Trusted(uid) || uid == c.owner }

// TakenError is what Listen returns when another daemon claims the directory.
type TakenError struct {
	Address Address
	PID     int // as in Call
}

func (e *TakenError) Error() string { return fmt.Sprintf("process %d holds the directory", e.PID) }

// take returns a socket that holds the claim until it is closed:
//
//  1. Look for a rival, so that a daemon that only waits disturbs nobody.
//  2. Listen on a name that nobody can have guessed.
//  3. Look again. Of two daemons that both passed step 1, the later to listen
//     sees the other. Each may see the other, and then both must try again.
func (c Claim) take() (*net.UnixListener, error) {
	own := Address(fmt.Sprintf("%s%d-%s", c.prefix, os.Geteuid(), rand.Text()))
	if err := c.checkRivals(own); err != nil {
		return nil, err
	}
	listener, err := net.ListenUnix("unix", own.unixAddr())
	if err != nil {
		return nil, err
	}
	if err := c.checkRivals(own); err != nil {
		listener.Close()
		return nil, err
	}
	return listener, nil
}

func (c Claim) checkRivals(own Address) error {
	claimants, err := c.claimants()
	if err != nil {
		return err
	}
	for _, address := range claimants {
		if address == own {
			continue
		}
		// A name proves nothing, but the kernel tells who listens. A socket that
		// takes no connection has just closed, or is no daemon's.
		conn, peer, err := address.connect()
		if err != nil {
			continue
		}
		conn.Close()
		if c.YieldsTo(peer.Uid) {
			return &TakenError{address, int(peer.Pid)}
		}
	}
	return nil
}

func (c Claim) claimants() ([]Address, error) {
	pattern := regexp.MustCompile(regexp.QuoteMeta(c.prefix) + `\S+`)
	var addresses []Address
	// Twice, since the kernel can skip a line when another socket closes between two reads.
	for range 2 {
		table, err := os.ReadFile(socketTable)
		if err != nil {
			return nil, err
		}
		for _, name := range pattern.FindAll(table, -1) {
			addresses = append(addresses, Address(name))
		}
	}
	slices.Sort(addresses)
	return slices.Compact(addresses), nil
}
