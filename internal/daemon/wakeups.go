package daemon

import (
	"cmp"
	"encoding/json"
	"os"
	"time"
	"unicode/utf8"

	"github.com/hybridfs/hybridfs/internal/base/escape"
	"github.com/hybridfs/hybridfs/internal/control/stats"
	"github.com/hybridfs/hybridfs/internal/kernel/threads"
)

const (
	// wakeupSilence is how long backing must have been left alone for a call to count as waking it.
	wakeupSilence = time.Minute
	// maxWakeupPathBytes bounds a path as JSON, so that all wake-ups take less than 8 KiB of an extended attribute.
	maxWakeupPathBytes = 256
)

func (d *Daemon) noteWakeups() {
	d.devices.disk.NoteWakeups(cmp.Or(d.cfg.silence, wakeupSilence), func() stats.Caller { return blame(d.mount.Callers()) })
}

// blame picks the process that has waited longest, from the threads of the requests
// under way. With none, the call is for write-back or a command.
func blame(tids []uint32) stats.Caller {
	if len(tids) == 0 {
		return stats.Caller{PID: os.Getpid(), Command: "hybridfs"}
	}
	pid, command := threads.Process(int(tids[0]))
	return stats.Caller{PID: pid, Command: command}
}

// shortWakeups makes the names fit for JSON. It is never nil.
func shortWakeups(latest []stats.Wakeup) []stats.Wakeup {
	list := []stats.Wakeup{}
	for _, w := range latest {
		w.Path, w.Command = shortPath(escape.UTF8(w.Path)), escape.UTF8(w.Command)
		list = append(list, w)
	}
	return list
}

// shortPath keeps the end of a path.
func shortPath(path string) string {
	for from, size := len(path), len(`"..."`); from > 0; {
		r, width := utf8.DecodeLastRuneInString(path[:from])
		quoted, _ := json.Marshal(string(r)) // any string can be encoded
		if size += len(quoted) - len(`""`); size > maxWakeupPathBytes {
			return "..." + path[from:]
		}
		from -= width
	}
	return path
}
