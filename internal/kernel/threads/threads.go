// Package threads finds out from /proc which process a thread belongs to.
//
// It reads only status and comm. cmdline, stat and exe take locks that the thread
// may hold while it waits for our mount, in a page fault or an exec.
package threads

import (
	"fmt"
	"os"
	"strconv"
	"strings"
)

// Process returns the id and the name of a thread's process. For a thread
// that has ended or is hidden from us, it returns the thread's own id and no name.
func Process(tid int) (pid int, command string) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", tid))
	_, rest, _ := strings.Cut(string(status), "\nTgid:\t")
	number, _, _ := strings.Cut(rest, "\n")
	pid, err := strconv.Atoi(number)
	if err != nil {
		return tid, ""
	}
	name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid))
	return pid, strings.TrimSuffix(string(name), "\n")
}
