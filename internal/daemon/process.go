package daemon

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"
)

// This file holds what concerns the whole process, which may be another program's.

const (
	// reservedDescriptors covers the devices, the log and the sockets.
	reservedDescriptors = 32
	minDescriptorLimit  = 64
	// Each cached descriptor pins an inode in the kernel.
	maxCachedDescriptors = 1 << 16
	// A mount in another program takes one in so many of its descriptors.
	guestShare = 4
)

// dedicateProcess leaves alone what the environment sets.
func dedicateProcess() {
	unix.Umask(0) // each request brings its caller's
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) == nil {
		_ = unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: limit.Max, Max: limit.Max}) // descriptorBudget sees what came of it
	}
	if os.Getenv("GOMAXPROCS") == "" {
		// A handler that waits for a disk holds its processor for a while, and go-fuse keeps one reader for each.
		runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), 8))
	}
	if os.Getenv("GOGC") == "" {
		// go-fuse pools a buffer for each size of read, and those made since the last collection
		// count as live at the next. At 100 that raises the goal every time; below it, it settles.
		debug.SetGCPercent(40)
	}
}

// descriptorBudget returns how many descriptors the volume may keep open.
func descriptorBudget(dedicated bool) (int, error) {
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &limit); err != nil {
		return 0, err
	}
	ours := limit.Cur
	if ours < minDescriptorLimit {
		return 0, fmt.Errorf("a limit of %d open files is too low; raise 'ulimit -Hn' to %d or more", ours, minDescriptorLimit)
	}
	if !dedicated {
		ours = max(ours/guestShare, minDescriptorLimit)
	}
	// Write-back may hold as many again, and the last third is for requests under way.
	return int(min((ours-reservedDescriptors)/3, maxCachedDescriptors)), nil
}

// keepFUSEFromChildren marks the descriptors of /dev/fuse close-on-exec that are
// opened before the result is called. go-fuse does not when it mounts as root. A
// child that held one would keep the mount hanging after this process had died.
func keepFUSEFromChildren() (opened func()) {
	before := fuseDescriptors()
	return func() {
		for _, fd := range fuseDescriptors() {
			if !slices.Contains(before, fd) {
				unix.CloseOnExec(fd)
			}
		}
	}
}

// fuseDescriptors lists those that a child would inherit.
func fuseDescriptors() (fds []int) {
	entries, _ := os.ReadDir("/proc/self/fd")
	for _, e := range entries {
		fd, _ := strconv.Atoi(e.Name())
		if target, _ := os.Readlink("/proc/self/fd/" + e.Name()); target != "/dev/fuse" {
			continue
		}
		if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); err == nil && flags&unix.FD_CLOEXEC == 0 {
			fds = append(fds, fd)
		}
	}
	return fds
}
