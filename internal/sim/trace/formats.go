package trace

import (
	"bytes"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/policy"
)

const sectorSize = 512

// Format names a layout of lines or records. The empty Format asks for detection.
type Format string

// timestamp counts nanoseconds from any origin. It may wrap; only differences matter.
type timestamp uint64

// entry is what a parser makes of a line.
type entry struct {
	blockcache.Event
	at timestamp
}

// A parser reads the lines of one trace.
type parser interface {
	// parse returns false for a line that is no request, and leaves the error
	// of a malformed one in the fields.
	parse(*fields) (entry, bool)
	// notes returns, after the last line, what a user should know about the trace.
	notes() []string
}

// layout is a text format that its lines give away.
type layout struct {
	format Format
	// names are the columns as the manual has them, and published as the format's makers do.
	names, published string
	// A format has either columns, which a header may rearrange, or a parser of its own.
	columns   []column
	ownParser func(sample []line) parser
	openEnded bool // more fields may follow the columns
	// unlikely, if set, tells why lines that parse are still not taken for the format unasked.
	unlikely func(sample []line) string
}

func (l layout) newParser(sample []line) parser {
	if l.ownParser != nil {
		return l.ownParser(sample)
	}
	return l.newTable(sample)
}

const (
	blkparseFormat Format = "blkparse"
	// tableFormat has no columns but those that a header or the user names.
	tableFormat Format = "table"
)

// filetimeTick is the unit of time in Windows.
const filetimeTick = 100 * time.Nanosecond

var layouts = []layout{
	{
		format: "msr", names: "time,host,disk,type,offset,size,latency", published: "timestamp,hostname,disknumber,type,offset,size,responsetime",
		columns: []column{
			wholeTime(filetimeTick), {role: roleHost, label: "the host"}, volumeColumn("the disk"), opColumn(either("read", "write")),
			byteOffset, byteSize, {role: roleNumber, label: "the latency", unit: 1},
		},
	},
	{
		format: "spc", names: "asu,sector,bytes,op,seconds", published: "asu,lba,size,opcode,timestamp", openEnded: true,
		columns: []column{volumeColumn("the ASU"), sectorOffset, byteSize, opColumn(either("r", "w")), decimalTime(time.Second)},
	},
	{
		format: "fiu", names: "ns pid process sector sectors op major minor md5",
		columns: []column{
			wholeTime(time.Nanosecond), numberColumn("the pid"), {role: roleProcess}, sectorOffset, sectorCount,
			opColumn(either("r", "w")), volumeColumn("the major number"), volumeColumn("the minor number"), {},
		},
	},
	{
		format: "disksim", names: "time device sector sectors op", published: "time devno blkno bcount flags", unlikely: unlikeDiskSim,
		columns: []column{decimalTime(0), volumeColumn("the device"), sectorOffset, sectorCount, opColumn(flagMask)},
	},
	{
		format: "cloudphysics", names: "version,time,op,size,lbn",
		columns: []column{numberColumn("the version"), decimalTime(time.Second), opColumn(scsiOpcode), byteSize, sectorOffset},
	},
	{
		format: "alibaba", names: "device_id,opcode,offset,length,timestamp",
		columns: []column{volumeColumn("the device"), opColumn(either("r", "w")), byteOffset, byteSize, wholeTime(time.Microsecond)},
	},
	{
		format: "tencent", names: "timestamp,offset,size,iotype,volumeid", unlikely: unlikeTencent,
		columns: []column{wholeTime(time.Second), sectorOffset, sectorCount, opColumn(either("0", "1")), volumeColumn("the volume")},
	},
	{
		format: "systor", names: "timestamp,response,iotype,lun,offset,size",
		columns: []column{decimalTime(time.Second), {}, opColumn(orBlank(either("r", "w"))), volumeColumn("the LUN"), byteOffset, byteSize},
	},
	{format: blkparseFormat, names: "maj,min cpu seq seconds pid action rwbs sector + sectors", ownParser: newBlkparse},
	{
		format: "arc", names: "start count ignored seq", unlikely: unlikeARC,
		columns: []column{
			{role: roleOffset, label: "the block", unit: BlockSize}, {role: roleSize, label: "the block count", unit: BlockSize},
			numberColumn("the third field"), numberColumn("the sequence number"),
		},
	},
	{format: "lirs", names: "block", ownParser: func([]line) parser { return lirsParser{} }},
}

func allFormats() (all []Format) {
	for _, l := range layouts {
		all = append(all, l.format)
	}
	return append(all, fioFormat, oracleFormat, vscsiFormat, tableFormat, nativeFormat)
}

// FormatNames lists the formats, for help and messages.
func FormatNames() string {
	var names []string
	for _, format := range allFormats() {
		names = append(names, string(format))
	}
	return strings.Join(names, ", ")
}

// ParseFormat accepts a format's name, or "auto" for detection.
func ParseFormat(name string) (Format, error) {
	lower := strings.ToLower(strings.TrimSpace(name))
	switch lower {
	case "", "auto":
		return "", nil
	case "umass":
		return "spc", nil
	case "cloudphysics-csv":
		return "cloudphysics", nil
	}
	for _, format := range allFormats() {
		if strings.EqualFold(string(format), lower) {
			return format, nil
		}
	}
	return "", fmt.Errorf("unknown trace format %q; the formats are %s", name, FormatNames())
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

// numbering gives each distinct name a number, from 0.
type numbering map[string]policy.FileID

func (n numbering) of(name []byte) policy.FileID {
	id, known := n[string(name)]
	if !known {
		id = policy.FileID(len(n))
		n[string(name)] = id
	}
	return id
}

type lirsParser struct{}

func (lirsParser) parse(f *fields) (e entry, ok bool) {
	if !f.count(1, 1) || len(bytes.Trim(f.values[0], "*")) == 0 {
		return e, false
	}
	e.Op, e.File, e.Length = blockcache.OpRead, 1, BlockSize
	e.Offset = f.offset(0, "the block", BlockSize)
	return e, true
}

func (lirsParser) notes() []string { return nil }
