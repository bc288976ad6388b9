// Package openfiles finds out from /proc which files of a mount programs have open.
// It sends no request to any file system, and sees only the processes that ours may inspect.
package openfiles

import (
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
)

// Among returns those of the inode numbers that are open on a mount of that type and source.
func Among(inos []uint64, fsType, source string) (open []uint64) {
	wanted := make(map[uint64]bool, len(inos))
	for _, ino := range inos {
		wanted[ino] = true
	}
	for _, pid := range names("/proc") {
		if n, err := strconv.Atoi(pid); err != nil || n == os.Getpid() {
			continue
		}
		var mounts []*mountinfo.Info
		for _, fd := range names("/proc/" + pid + "/fdinfo") {
			mount, ino := describe("/proc/" + pid + "/fdinfo/" + fd)
			if !wanted[ino] {
				continue
			}
			// Each mount namespace has its own ids.
			if mounts == nil {
				mounts = mountsOf(pid)
			}
			if slices.ContainsFunc(mounts, func(m *mountinfo.Info) bool { return m.ID == mount && m.FSType == fsType && m.Source == source }) {
				open, wanted[ino] = append(open, ino), false
			}
		}
		if len(open) == len(wanted) {
			break
		}
	}
	return open
}

// The functions below give nothing for a process that has gone, or is another user's.

func names(path string) []string {
	dir, err := os.Open(path)
	if err != nil {
		return nil
	}
	defer dir.Close()
	list, _ := dir.Readdirnames(0)
	return list
}

func describe(path string) (mount int, ino uint64) {
	text, _ := os.ReadFile(path)
	for line := range strings.Lines(string(text)) {
		switch key, value, _ := strings.Cut(strings.TrimSpace(line), ":\t"); key {
		case "mnt_id":
			mount, _ = strconv.Atoi(value)
		case "ino":
			ino, _ = strconv.ParseUint(value, 10, 64)
			return mount, ino
		}
	}
	return 0, 0
}

func mountsOf(pid string) []*mountinfo.Info {
	table, err := os.Open("/proc/" + pid + "/mountinfo")
	if err != nil {
		return nil
	}
	defer table.Close()
	mounts, _ := mountinfo.GetMountsFromReader(table, nil)
	return mounts
}
