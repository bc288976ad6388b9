package fs

import (
	"os"
	"strconv"
	"strings"
	"syscall"
)

// signalSet has bit n-1 for signal n, as /proc has it.
type signalSet uint64

const (
	killSignal signalSet = 1 << (syscall.SIGKILL - 1)
	// harmlessSignals end no process by default.
	harmlessSignals signalSet = 1<<(syscall.SIGCHLD-1) | 1<<(syscall.SIGCONT-1) | 1<<(syscall.SIGURG-1) | 1<<(syscall.SIGWINCH-1) |
		1<<(syscall.SIGSTOP-1) | 1<<(syscall.SIGTSTP-1) | 1<<(syscall.SIGTTIN-1) | 1<<(syscall.SIGTTOU-1)
)

// dying reports whether a thread will end as soon as its system call returns, and
// so can never see the result. It is false for one that this process cannot see.
func dying(tid uint32) bool {
	status, err := os.ReadFile("/proc/" + strconv.Itoa(int(tid)) + "/status")
	return err == nil && fatalSignalPending(string(status))
}

// fatalSignalPending cannot go by SIGKILL alone. The kernel turns a fatal signal
// into that only if it dumps no core, and no other signal is pending already.
func fatalSignalPending(status string) bool {
	var pending signalSet
	survived := harmlessSignals
	for line := range strings.Lines(status) {
		name, text, _ := strings.Cut(line, ":")
		value, _ := strconv.ParseUint(strings.TrimSpace(text), 16, 64)
		switch name {
		case "SigPnd", "ShdPnd":
			pending |= signalSet(value)
		case "SigBlk", "SigIgn", "SigCgt":
			survived |= signalSet(value)
		case "TracerPid":
			if value != 0 { // a debugger can withhold any other signal
				survived |= ^killSignal
			}
		}
	}
	return pending&killSignal != 0 || pending&^survived != 0
}
