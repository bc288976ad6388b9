package hdd

import (
	"errors"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

const permissionBits = 0o7777

// lender adds the owner's permission bits to a file for the length of one call.
// Loans are rare and brief, so there is one at a time for the whole disk.
type lender struct {
	// mu is held for a loan, and shared by the calls that must not overlap one.
	mu sync.RWMutex
	// turns is odd during a loan. It lets stat, which is hot and may stall on
	// the disk, run without mu and find out afterwards whether it had to wait.
	turns atomic.Uint64
}

// try runs call. If that is denied, it runs it again with bits added to the files' modes.
func (l *lender) try(call func() error, bits uint32, fds ...int) error {
	err := uninterrupted(call)
	if !errors.Is(err, unix.EACCES) {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.turns.Add(1)
	defer l.turns.Add(1)
	lent := make([]uint32, len(fds))
	for i, fd := range fds {
		lent[i] = lend(fd, bits)
	}
	err = uninterrupted(call)
	for i, fd := range fds {
		if lent[i] == 0 {
			continue
		}
		if failure := takeBack(fd, lent[i]); failure != nil {
			err = errors.Join(err, callError("restore mode", failure))
		}
	}
	return err
}

// without runs call while nothing is on loan.
func (l *lender) without(call func() error) error {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return call()
}

// observe is without for a call that changes nothing, and so may run twice.
func (l *lender) observe(call func() error) error {
	if before := l.turns.Load(); before%2 == 0 {
		if err := call(); l.turns.Load() == before {
			return err
		}
	}
	return l.without(call)
}

// lend returns the bits that it added.
func lend(fd int, bits uint32) uint32 {
	var st unix.Statx_t
	if statx(fd, "", &st) != nil {
		return 0
	}
	mode := uint32(st.Mode) & permissionBits
	missing := bits &^ mode
	// Outside the file's group, chmod would drop the set-gid bit for good.
	if missing == 0 || mode&unix.S_ISGID != 0 && !inGroup(int(st.Gid)) {
		return 0
	}
	if uninterrupted(func() error { return unix.Chmod(procPath(fd), mode|missing) }) != nil {
		return 0
	}
	return missing
}

// takeBack reads the mode afresh, since a write may have cleared set-id bits meanwhile.
func takeBack(fd int, bits uint32) error {
	var st unix.Statx_t
	if err := statx(fd, "", &st); err != nil {
		return err
	}
	return uninterrupted(func() error { return unix.Chmod(procPath(fd), uint32(st.Mode)&permissionBits&^bits) })
}

func inGroup(gid int) bool {
	groups, _ := os.Getgroups() // on failure the primary group still counts
	return gid == os.Getegid() || slices.Contains(groups, gid)
}
