package sim

import (
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/policy"
)

// The backing disk is the one that a mount imitates with --simulate-hdd.
const (
	diskSeek           = 7 * time.Millisecond
	diskBytesPerSecond = 120e6
)

// disk models and counts backing I/O.
type disk struct {
	backingCounts
	// The head rests at the end of the last I/O.
	file  policy.FileID
	end   int64
	write bool
	// event is being served. busy is the time spent on its own range; the rest is write-back, which nobody waits for.
	event   blockcache.Event
	busy    time.Duration
	started bool
}

type backingCounts struct {
	reads, writes         uint64
	readBytes, writeBytes uint64
}

func (d *disk) begin(e blockcache.Event) { d.event, d.busy, d.started = e, 0, false }

func (d *disk) access(write bool, file policy.FileID, off, length int64) {
	adjacent := file == d.file && off == d.end
	// Adjacent pieces of one event are one I/O.
	var ios uint64
	if !d.started || !adjacent || write != d.write {
		ios = 1
	}
	if write {
		d.writes, d.writeBytes = d.writes+ios, d.writeBytes+uint64(length)
	} else {
		d.reads, d.readBytes = d.reads+ios, d.readBytes+uint64(length)
	}
	d.file, d.end, d.write, d.started = file, off+length, write, true
	if e := &d.event; file != e.File || off >= e.Offset+e.Length || d.end <= e.Offset {
		return
	}
	if !adjacent {
		d.busy += diskSeek
	}
	d.busy += time.Duration(float64(length) * (float64(time.Second) / diskBytesPerSecond))
}
