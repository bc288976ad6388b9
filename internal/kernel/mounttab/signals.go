package mounttab

import (
	"runtime"

	"golang.org/x/sys/unix"
)

// StayInterruptible lets Ctrl-C reach the process while this goroutine waits in a
// mount, until the result is called. The Go runtime catches signals, and its
// handler cannot run on a thread that waits there. So another thread must get them.
func StayInterruptible() (restore func()) {
	var stops, before unix.Sigset_t
	stops.Val[0] = 1<<(unix.SIGHUP-1) | 1<<(unix.SIGINT-1) | 1<<(unix.SIGTERM-1)
	runtime.LockOSThread()
	_ = unix.PthreadSigmask(unix.SIG_BLOCK, &stops, &before) // fails only for a wrong argument
	return func() {
		_ = unix.PthreadSigmask(unix.SIG_SETMASK, &before, nil)
		runtime.UnlockOSThread()
	}
}
