package trace

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
)

// evidence tells bytes from sectors: a block device moves whole sectors, so
// counts of bytes are multiples of 512, and counts of sectors seldom are.
type evidence struct {
	// Zeros say nothing, and are not counted.
	values, aligned, small uint64
}

func (e *evidence) add(n uint64) {
	if n == 0 {
		return
	}
	e.values++
	if n%sectorSize == 0 {
		e.aligned++
	} else if n < sectorSize {
		e.small++
	}
}

func evidenceOf(values [][]byte) (e evidence) {
	for _, v := range values {
		if n, err := strconv.ParseUint(string(v), 10, 64); err == nil {
			e.add(n)
		}
	}
	return e
}

func (e evidence) allAligned() bool { return e.values > 0 && e.aligned == e.values }

func (e evidence) mostlyAligned() bool { return 2*e.aligned >= e.values }

// likelyUnits guesses from the numbers alone. Long requests of odd lengths
// come from files, where any byte is an offset.
func likelyUnits(offsets, sizes evidence) (offset, size uint64) {
	offset, size = 1, 1
	if 2*sizes.small > sizes.values {
		size = sectorSize
	}
	if !offsets.mostlyAligned() && (size == sectorSize || sizes.mostlyAligned()) {
		offset = sectorSize
	}
	return offset, size
}

// doubts compares the units that were assumed with the numbers of the whole trace.
func (t *table) doubts() []string {
	offset, size := likelyUnits(t.offsets, t.sizes)
	var doubts, names []string
	for _, c := range t.columns {
		seen, likely, what := t.offsets, offset, "offsets"
		if c.role == roleSize {
			seen, likely, what = t.sizes, size, "sizes"
		}
		switch {
		case c.role != roleOffset && c.role != roleSize, c.stated:
		case c.unit == sectorSize && seen.allAligned():
			c.unit = 1
			doubts = append(doubts, "the "+what+" were read as sectors, but all are multiples of 512, as if in bytes")
		case c.unit == 1 && likely == sectorSize:
			c.unit = sectorSize
			doubts = append(doubts, "the "+what+" were read as bytes, but most are no multiple of 512, as if in sectors")
		}
		names = append(names, c.statedName())
	}
	if doubts == nil {
		return nil
	}
	return []string{fmt.Sprintf("Warning: %s. If they are, say --format %s --columns %q.",
		strings.Join(doubts, "; "), t.format, strings.Join(names, ","))}
}

// epochUnit returns the unit in which a number is a date from 2001 to 2049, or 0.
func epochUnit(value []byte) time.Duration {
	const from, to, filetimeLead = 1e9, 2.5e9, 11_644_473_600 // seconds; Windows counts from 1601
	x, _ := strconv.ParseFloat(strings.Replace(string(value), ",", ".", 1), 64)
	for _, u := range timeUnits {
		unit := time.Duration(u.value)
		seconds := x * unit.Seconds()
		if unit == filetimeTick {
			seconds -= filetimeLead
		}
		if from <= seconds && seconds < to {
			return unit
		}
	}
	return 0
}

// hasFraction is false for a spreadsheet's 9.4E+08, which could be a whole number.
func hasFraction(value []byte) bool {
	return bytes.ContainsAny(value, ".,") && !bytes.ContainsAny(value, "eE")
}

// likelyTimeUnit takes a date in whichever unit makes it one. Other times are
// likely to be seconds if they have a fraction, and microseconds if not.
func likelyTimeUnit(values [][]byte) time.Duration {
	if len(values) > 0 && epochUnit(values[0]) != 0 {
		return epochUnit(values[0])
	}
	if slices.ContainsFunc(values, hasFraction) {
		return time.Second
	}
	return time.Microsecond
}

// settleDiskSimTime chooses between DiskSim's own milliseconds and the whole nanoseconds of MQSim.
func (t *table) settleDiskSimTime(i int, values [][]byte) {
	c := &t.columns[i]
	if slices.ContainsFunc(values, hasFraction) {
		c.unit = uint64(time.Millisecond)
		return
	}
	c.unit, c.whole, c.label = 1, true, "the time, in nanoseconds on the first lines,"
	t.remark("The times have no fraction, and were read as nanoseconds. For DiskSim's milliseconds, name the column time_ms with --columns.")
}
