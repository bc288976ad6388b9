package hdd

import (
	"math"
	"runtime"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// This file keeps root's daemon within the quotas of the users whose files it writes.

// threadCaps are the calling thread's capabilities.
type threadCaps [2]unix.CapUserData

func capsHeader() *unix.CapUserHeader {
	return &unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
}

// quotaWaiver is the capability for which ext4 and its kin pass over a hard limit.
const quotaWaiver = 1 << unix.CAP_SYS_RESOURCE

// withinQuotas runs a call that allocates space without the waiver.
func withinQuotas(call func() error) error {
	runtime.LockOSThread()
	var caps threadCaps
	if unix.Capget(capsHeader(), &caps[0]) != nil || caps[0].Effective&quotaWaiver == 0 {
		runtime.UnlockOSThread()
		return call()
	}
	defer runtime.UnlockOSThread()
	without := caps
	without[0].Effective &^= quotaWaiver
	if unix.Capset(capsHeader(), &without[0]) == nil {
		defer unix.Capset(capsHeader(), &caps[0]) //nolint:errcheck // the daemon needs the waiver only to start
	}
	return call()
}

// allocate is call for one that may take space.
func (h *osHandle) allocate(op string, call func() error) error {
	return h.call(op, func() error { return withinQuotas(call) })
}

// diskQuota is the kernel's if_dqblk.
type diskQuota struct {
	hardKiB, softKiB, usedBytes     uint64
	hardFiles, softFiles, usedFiles uint64
	graceEnd, filesGraceEnd         uint64
	valid                           uint32
}

// left is the bytes that can still be taken, or -1 without a limit.
func (q diskQuota) left(now time.Time) int64 {
	limit := q.hardKiB
	if q.softKiB > 0 && q.graceEnd > 0 && uint64(now.Unix()) >= q.graceEnd {
		limit = q.softKiB
	}
	if limit == 0 || limit > math.MaxInt64>>10 {
		return -1
	}
	return int64(limit<<10 - min(q.usedBytes, limit<<10))
}

// quotaOf returns what the user and the group of a regular file may still take.
func quotaOf(fd int) (left int64, limited bool) {
	const getQuota, userQuota, groupQuota = 0x800007, 0, 1
	var st unix.Statx_t
	if statxType(fd, &st) != nil || st.Mode&unix.S_IFMT != unix.S_IFREG {
		return 0, false
	}
	for kind, id := range []uint32{userQuota: st.Uid, groupQuota: st.Gid} {
		var q diskQuota
		_, _, errno := unix.Syscall6(unix.SYS_QUOTACTL_FD, uintptr(fd), uintptr(uint32(getQuota<<8)|uint32(kind)), uintptr(id), uintptr(unsafe.Pointer(&q)), 0, 0)
		// The limits of id 0 are only the defaults for the others.
		if bytes := q.left(time.Now()); errno == 0 && id != 0 && bytes >= 0 && (!limited || bytes < left) {
			left, limited = bytes, true
		}
	}
	return left, limited
}
