package cachedir

import (
	"os"
	"path/filepath"
	"runtime/debug"
	"sync"

	"golang.org/x/sys/unix"
)

const maxLogBytes = 1 << 20

// Log is the daemon's log file. It is made at the first Write, and keeps one older generation.
type Log struct {
	// Crashes, if set before the first Write, sends the trace of the process's crash to the file too.
	Crashes bool

	path string

	mu     sync.Mutex
	file   *os.File
	size   int64
	closed bool
}

// Log returns the directory's log.
func (d *Dir) Log() *Log { return &Log{path: filepath.Join(d.path, logName)} }

// Close refuses later writes, since the directory may be another mount's by then.
func (l *Log) Close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed = true; l.file != nil {
		l.file.Close()
	}
}

func (l *Log) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return 0, os.ErrClosed
	}
	if l.file != nil && l.size+int64(len(p)) > maxLogBytes {
		_ = os.Rename(l.path, l.path+".1")
		l.file.Close()
		l.file = nil
	}
	if l.file == nil {
		if err := l.open(); err != nil {
			return 0, err
		}
	}
	n, err := l.file.Write(p)
	l.size += int64(n)
	return n, err
}

func (l *Log) open() error {
	file, err := os.OpenFile(l.path, os.O_WRONLY|os.O_CREATE|os.O_APPEND|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return err
	}
	info, err := file.Stat()
	if err != nil {
		file.Close()
		return err
	}
	l.file, l.size = file, info.Size()
	if l.Crashes {
		_ = debug.SetCrashOutput(file, debug.CrashOptions{})
	}
	return nil
}
