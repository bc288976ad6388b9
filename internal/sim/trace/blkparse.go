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
	blkMinor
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

const blkActions = "ABCDFGIMPQRSTUXabcdfgimpqrstux"

type blkparseParser struct {
	stageFilter
	inSummary bool
}

func newBlkparse(sample []line) parser {
	p := &blkparseParser{stageFilter: newStageFilter()}
	p.lookAhead(p, fields{}, sample)
	p.inSummary = false
	return p
}

func (p *blkparseParser) parse(f *fields) (e entry, ok bool) {
	first := f.values[0]
	// The name of a process, which opens its totals, may start with a digit as an event does.
	if len(first) > 0 && !isDigit(first[0]) || len(f.values) <= blkRWBS && bytes.HasSuffix(f.values[len(f.values)-1], []byte{')'}) {
		if p.inSummary = p.inSummary || opensSummary(f); p.inSummary {
			return e, false
		}
	} else if major, minor, joined := bytes.Cut(first, []byte{','}); joined {
		f.values = slices.Replace(f.values, 0, 1, major, minor)
	}
	p.inSummary = false
	if !f.count(blkRWBS+1, math.MaxInt) {
		return e, false
	}
	e.File = volume(f, blkMajor, "the major number")<<32 | volume(f, blkMinor, "the minor number")
	f.whole(blkCPU, "the CPU")
	f.whole(blkSequence, "the sequence number")
	e.at = f.decimal(blkSeconds, "the time", time.Second)
	f.whole(blkPID, "the pid")
	stage, ok := p.admits(f, blkAction)
	if !ok {
		return e, false
	}
	if e, ok = parseExtent(f, e); ok {
		p.count(stage)
	}
	return e, ok
}

func parseExtent(f *fields, e entry) (entry, bool) {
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

// opensSummary recognises "CPU0 (sda):", "Total (8,0):", "Web Content (4020)",
// "Input file ... added", and the "=== sda ===" of blktrace itself.
func opensSummary(f *fields) bool {
	if len(f.values) < 2 {
		return false
	}
	return startsWith(f.values[1], "(") || f.is(0, "input") && f.is(1, "file") || f.is(0, "throughput") || f.is(0, "events") || f.is(0, "===") ||
		slices.ContainsFunc(f.values, func(v []byte) bool { return len(v) > 1 && v[0] == '(' && isDigit(v[1]) })
}

// hasExtents reports whether a line is blkparse's default output beyond doubt, whatever a header calls its columns.
func hasExtents(sample []line) bool {
	p := newBlkparse(sample)
	var f fields
	return slices.ContainsFunc(sample, func(l line) bool {
		f.split(l.text)
		_, ok := p.parse(&f)
		return ok && f.err == nil
	})
}
