package hdd

import (
	"sync"
	"time"
)

const (
	seekTime       = 7 * time.Millisecond
	syncTime       = 4 * time.Millisecond
	bytesPerSecond = 120_000_000
	// shortestSleep is what time.Sleep can resolve. Less is owed to the next call.
	shortestSleep = time.Millisecond
)

// diskHead is a hard disk's single arm: it serves one request at a time, and
// seeks unless a transfer continues the last one. A nil head takes no time.
type diskHead struct {
	mu     sync.Mutex
	idleAt time.Time
	file   *osHandle
	offset int64
}

func (d *diskHead) transfer(file *osHandle, off int64, n int) {
	if d != nil && n > 0 {
		sleepUntil(d.queueTransfer(time.Now(), file, off, n))
	}
}

func (d *diskHead) sync() {
	if d != nil {
		sleepUntil(d.queueSync(time.Now()))
	}
}

func (d *diskHead) queueTransfer(now time.Time, file *osHandle, off int64, n int) time.Time {
	d.mu.Lock()
	defer d.mu.Unlock()
	work := time.Duration(n) * time.Second / bytesPerSecond
	if file != d.file || off != d.offset {
		work += seekTime
	}
	d.file, d.offset = file, off+int64(n)
	return d.occupy(now, work)
}

func (d *diskHead) queueSync(now time.Time) time.Time {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.occupy(now, syncTime)
}

func (d *diskHead) occupy(now time.Time, work time.Duration) time.Time {
	if d.idleAt.Before(now) {
		d.idleAt = now
	}
	d.idleAt = d.idleAt.Add(work)
	return d.idleAt
}

func sleepUntil(t time.Time) {
	if left := time.Until(t); left >= shortestSleep {
		time.Sleep(left)
	}
}
