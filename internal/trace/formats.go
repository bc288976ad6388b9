package trace

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/policy"
)

const sectorSize = 512

// Format names a layout of lines. The empty Format asks for detection.
type Format string

// timestamp counts nanoseconds from any origin. It may wrap; only differences matter.
type timestamp uint64

// entry is what a parser makes of a line.
type entry struct {
	blockcache.Event
	at timestamp
}

// A parser reads one line. It returns false for a line that is no request, and
// leaves the error of a malformed one in the fields.
type parser func(*fields) (entry, bool)

type layout struct {
	format  Format
	columns string
	// newParser may look at the first lines to settle what the format leaves open.
	newParser func(sample []line) parser
}

func stateless(p parser) func([]line) parser { return func([]line) parser { return p } }

var layouts = []layout{
	{"msr", "time,host,disk,type,offset,size,latency", newMSR},
	{"spc", "asu,sector,bytes,op,seconds", stateless(parseSPC)},
	{"fiu", "ns pid process sector sectors op major minor md5", stateless(parseFIU)},
	{"disksim", "time device sector sectors op", newDiskSim},
	{"cloudphysics", "version,time,op,size,lbn", stateless(parseCloudPhysics)},
	{"blkparse", "maj,min cpu seq seconds pid action rwbs sector + sectors", newBlkparse},
	{"arc", "start count ignored seq", stateless(parseARC)},
	{"lirs", "block", stateless(parseLIRS)},
}

// FormatNames lists the formats, for help and messages.
func FormatNames() string {
	var names []string
	for _, l := range layouts {
		names = append(names, string(l.format))
	}
	return strings.Join(append(names, string(nativeFormat)), ", ")
}

// ParseFormat accepts a format's name, or "auto" for detection.
func ParseFormat(name string) (Format, error) {
	format := Format(strings.ToLower(strings.TrimSpace(name)))
	switch format {
	case "", "auto":
		return "", nil
	case "umass":
		return "spc", nil
	case "cloudphysics-csv":
		return "cloudphysics", nil
	}
	if _, ok := layoutOf(format); !ok && format != nativeFormat {
		return "", fmt.Errorf("unknown trace format %q; the formats are %s", name, FormatNames())
	}
	return format, nil
}

func layoutOf(format Format) (layout, bool) {
	for _, l := range layouts {
		if l.format == format {
			return l, true
		}
	}
	return layout{}, false
}

// volume numbers a device from 1, since file 0 stands for no file.
func volume(f *fields, i int, name string) policy.FileID {
	return policy.FileID(f.scaled(i, name, 1, math.MaxInt32)) + 1
}

func deviceVolume(f *fields, major int) policy.FileID {
	return volume(f, major, "the major number")<<32 | volume(f, major+1, "the minor number")
}

func newMSR([]line) parser {
	const tick = 100 // nanoseconds
	hosts := map[string]policy.FileID{}
	var name []byte
	return func(f *fields) (e entry, ok bool) {
		if !f.count(7, 7) {
			return e, false
		}
		e.at = timestamp(f.whole(0, "the time") * tick)
		name = name[:0]
		for _, c := range f.values[1] {
			if 'A' <= c && c <= 'Z' {
				c += 'a' - 'A'
			}
			name = append(name, c)
		}
		if len(name) == 0 {
			f.fail(errors.New("the host is empty"))
		}
		host, known := hosts[string(name)]
		if !known {
			host = policy.FileID(len(hosts))
			hosts[string(name)] = host
		}
		e.File = host<<32 | volume(f, 2, "the disk")
		e.Op = f.op(3, "read", "write")
		e.Offset = f.offset(4, "the offset", 1)
		e.Length = f.length(5, "the size", 1)
		f.decimal(6, "the latency", tick)
		return e, true
	}
}

func parseSPC(f *fields) (e entry, ok bool) {
	if !f.count(5, math.MaxInt) {
		return e, false
	}
	e.Op = f.op(3, "r", "w")
	e.File = volume(f, 0, "the ASU")
	e.Offset = f.offset(1, "the sector", sectorSize)
	e.Length = f.length(2, "the size", 1)
	e.at = f.decimal(4, "the time", time.Second)
	return e, true
}

func parseFIU(f *fields) (e entry, ok bool) {
	if !f.count(9, math.MaxInt) {
		return e, false
	}
	// A process name may hold blanks, so the other columns count from the end.
	sector := len(f.values) - 6
	e.Op = f.op(sector+2, "r", "w")
	e.at = timestamp(f.whole(0, "the time"))
	f.whole(1, "the pid")
	e.Offset = f.offset(sector, "the sector", sectorSize)
	e.Length = f.length(sector+1, "the sector count", sectorSize)
	e.File = deviceVolume(f, sector+3)
	return e, true
}

// newDiskSim takes times for milliseconds if any in the sample has a fraction.
// A spreadsheet's 9.4E+08 could be either, and so decides nothing.
func newDiskSim(sample []line) parser {
	var first fields
	milliseconds := false
	for _, l := range sample {
		first.split(l.text)
		milliseconds = milliseconds || bytes.ContainsAny(first.values[0], ".,") && !bytes.ContainsAny(first.values[0], "eE")
	}
	return func(f *fields) (e entry, ok bool) {
		if !f.count(5, 5) {
			return e, false
		}
		e.Op = f.op(4, "1", "0")
		if milliseconds {
			e.at = f.decimal(0, "the time", time.Millisecond)
		} else {
			e.at = timestamp(f.whole(0, "the time, in nanoseconds on the first lines,"))
		}
		e.File = volume(f, 1, "the device")
		e.Offset = f.offset(2, "the sector", sectorSize)
		e.Length = f.length(3, "the sector count", sectorSize)
		return e, true
	}
}

func parseCloudPhysics(f *fields) (e entry, ok bool) {
	if !f.count(5, 5) {
		return e, false
	}
	// The SCSI commands READ and WRITE, in their 10, 6, 12 and 16 byte forms.
	switch {
	case f.is(2, "28"), f.is(2, "08"), f.is(2, "a8"), f.is(2, "88"):
		e.Op = blockcache.OpRead
	case f.is(2, "2a"), f.is(2, "0a"), f.is(2, "aa"), f.is(2, "8a"):
		e.Op = blockcache.OpWrite
	default:
		f.reject(2, "the opcode", "a SCSI read (28) or write (2a)")
	}
	f.whole(0, "the version")
	e.at = f.decimal(1, "the time", time.Second)
	e.File = 1
	e.Length = f.length(3, "the size", 1)
	e.Offset = f.offset(4, "the sector", sectorSize)
	return e, true
}

func parseARC(f *fields) (e entry, ok bool) {
	if !f.count(4, 4) {
		return e, false
	}
	f.whole(2, "the third field")
	f.whole(3, "the sequence number")
	e.Op, e.File = blockcache.OpRead, 1
	e.Offset = f.offset(0, "the block", BlockSize)
	e.Length = f.length(1, "the block count", BlockSize)
	return e, true
}

func parseLIRS(f *fields) (e entry, ok bool) {
	if !f.count(1, 1) || len(bytes.Trim(f.values[0], "*")) == 0 {
		return e, false
	}
	e.Op, e.File, e.Length = blockcache.OpRead, 1, BlockSize
	e.Offset = f.offset(0, "the block", BlockSize)
	return e, true
}
