package trace

import (
	"bytes"
	"math"
	"slices"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
)

// The columns of blkparse's default output, with maj,min as two.
const (
	blkMajor = iota
	_
	blkCPU
	blkSequence
	blkSeconds
	blkPID
	blkAction
	blkRWBS
	blkSector
	blkPlus
	blkSectors
)

// newBlkparse counts a request when it is queued. The other actions repeat it.
func newBlkparse([]line) parser {
	inSummary := false
	return func(f *fields) (e entry, ok bool) {
		if first := f.values[0]; len(first) > 0 && !isDigit(first[0]) {
			if inSummary = inSummary || opensSummary(f); inSummary {
				return e, false
			}
		} else if major, minor, joined := bytes.Cut(first, []byte{','}); joined {
			f.values = slices.Replace(f.values, 0, 1, major, minor)
		}
		inSummary = false
		if !f.count(blkRWBS+1, math.MaxInt) {
			return e, false
		}
		e.File = deviceVolume(f, blkMajor)
		f.whole(blkCPU, "the CPU")
		f.whole(blkSequence, "the sequence number")
		e.at = f.decimal(blkSeconds, "the time", time.Second)
		f.whole(blkPID, "the pid")
		if action := f.values[blkAction]; len(action) > 2 || !consistsOf(action, "ABCDFGIMPQRSTUXabcdfgimpqrstux") {
			f.reject(blkAction, "the action", "one of blkparse's")
		}
		if !f.is(blkAction, "q") {
			return e, false
		}
		return parseQueued(f, e)
	}
}

func parseQueued(f *fields, e entry) (entry, bool) {
	switch rwbs := f.values[blkRWBS]; {
	case !consistsOf(rwbs, "ABDEFMNRSUWabdefmnrsuw"):
		f.reject(blkRWBS, "the RWBS field", "a set of blkparse's flags")
	case bytes.ContainsAny(rwbs, "Ww"):
		e.Op = blockcache.OpWrite
	case bytes.ContainsAny(rwbs, "Rr"):
		e.Op = blockcache.OpRead
	default:
		return e, false
	}
	// A flush has its [process] where the extent would be, and a SCSI command its (bytes).
	for i := blkSector; i <= blkPlus && i < len(f.values); i++ {
		if startsWith(f.values[i], "[") || startsWith(f.values[i], "(") {
			return e, false
		}
	}
	if !f.count(blkSectors+1, math.MaxInt) {
		return e, false
	}
	if !f.is(blkPlus, "+") {
		f.reject(blkPlus, "the field after the sector", "+")
	}
	e.Offset = f.offset(blkSector, "the sector", sectorSize)
	e.Length = f.length(blkSectors, "the sector count", sectorSize)
	return e, e.Length > 0
}

// opensSummary recognises "CPU0 (sda):", "Total (8,0):", "java (4020)" and "Input file ... added".
func opensSummary(f *fields) bool {
	return len(f.values) > 1 && (startsWith(f.values[1], "(") || f.is(0, "input") && f.is(1, "file") ||
		f.is(0, "throughput") || f.is(0, "events"))
}

func consistsOf(text []byte, letters string) bool {
	return len(text) > 0 && len(bytes.TrimLeft(text, letters)) == 0
}
