package trace

import (
	"strings"
	"time"
	"unicode"

	"github.com/hybridfs/hybridfs/blockcache"
)

// role is what a column means.
type role uint8

const (
	roleNone    role = iota
	roleNumber       // unused, but it must be a number
	roleProcess      // unused; its blanks do not part values
	roleTime
	roleOp
	roleOffset
	roleSize
	roleVolume // a number that, with the other volume columns, names an address space
	roleName   // the same as any text
	roleHost   // the same as text in either letter case
	roleAction // blkparse's
)

func (r role) isUsed() bool { return r >= roleTime }

func (r role) isVolume() bool { return r == roleVolume || r == roleName || r == roleHost }

type column struct {
	role  role
	name  string // as a header has it
	label string // for messages
	// unit counts bytes or nanoseconds. It is 0 while it is open.
	unit uint64
	// stated means that the column's name gives its unit or its coding.
	stated bool
	whole  bool // a time or a number that has no fraction
	coding opCoding
}

var (
	byteOffset   = column{role: roleOffset, label: "the offset", unit: 1}
	sectorOffset = column{role: roleOffset, label: "the sector", unit: sectorSize}
	byteSize     = column{role: roleSize, label: "the size", unit: 1}
	sectorCount  = column{role: roleSize, label: "the sector count", unit: sectorSize}
)

func decimalTime(unit time.Duration) column {
	return column{role: roleTime, label: "the time", unit: uint64(unit)}
}

func wholeTime(unit time.Duration) column {
	c := decimalTime(unit)
	c.whole = true
	return c
}

func numberColumn(label string) column {
	return column{role: roleNumber, label: label, unit: 1, whole: true}
}

func volumeColumn(label string) column { return column{role: roleVolume, label: label} }

func opColumn(coding opCoding) column { return column{role: roleOp, coding: coding} }

// vocabulary maps a normalized name to its meaning.
var vocabulary = func() map[string]column {
	all := map[string]column{}
	for names, c := range map[string]column{
		"time timestamp ts arrival arrivaltime issuetime clocktime datetime":                                      {role: roleTime},
		"op opcode operation optype type rw rwbs readwrite direction dir ddir cmd command action flag flags mode": {role: roleOp},
		"iswrite write":                           {role: roleOp, coding: truth(blockcache.OpWrite, blockcache.OpRead), stated: true},
		"isread read":                             {role: roleOp, coding: truth(blockcache.OpRead, blockcache.OpWrite), stated: true},
		"offset off address addr position pos":    {role: roleOffset},
		"block blocknumber blockno blockid blkno": {role: roleOffset},
		"lba lbn slba lsn":                        {role: roleOffset, unit: sectorSize},
		"sector sectornumber sectoroffset":        {role: roleOffset, unit: sectorSize, stated: true},
		"byteoffset":                              {role: roleOffset, unit: 1, stated: true},
		"size length len transfersize blocks nblocks numblocks blockcount bcount":                               {role: roleSize},
		"sectors nsectors nrsector nrsectors numsectors sectorcount":                                            {role: roleSize, unit: sectorSize, stated: true},
		"bytes nbytes numbytes bytecount":                                                                       {role: roleSize, unit: 1, stated: true},
		"volume volumeid vol volid device deviceid devicenumber dev devid devno disk diskid disknumber lun asu": {role: roleVolume},
		"major minor maj file fileid filename path inode":                                                       {role: roleVolume},
		"host hostname":            {role: roleHost},
		"process processname comm": {role: roleProcess},
	} {
		for name := range strings.FieldsSeq(names) {
			all[name] = c
		}
	}
	return all
}()

// A unit has a name for messages, and the words for it that may end a column's name.
type unit struct {
	value       uint64
	name, words string
}

var (
	spaceUnits = []unit{
		{1, "bytes", "bytes byte b"},
		{sectorSize, "sectors", "sectors sector"},
		{1 << 10, "KiB", "kib kb"},
		{BlockSize, "4 KiB blocks", "pages 4k"},
	}
	timeUnits = []unit{
		{uint64(time.Second), "seconds", "s sec secs seconds"},
		{uint64(time.Millisecond), "milliseconds", "ms msec millis milliseconds"},
		{uint64(time.Microsecond), "microseconds", "us µs μs usec micros microseconds"},
		{uint64(filetimeTick), "ticks of 100 ns", "100ns filetime"},
		{1, "nanoseconds", "ns nsec nanos nanoseconds"},
	}
)

func (r role) units() []unit {
	switch r {
	case roleTime:
		return timeUnits
	case roleOffset, roleSize:
		return spaceUnits
	default:
		return nil
	}
}

func (c column) namedUnit() unit {
	for _, u := range c.role.units() {
		if u.value == c.unit {
			return u
		}
	}
	return unit{}
}

// normalize keeps the letters and digits of a name, in lower case.
func normalize(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, name)
}

// columnNamed understands names such as "Offset", "io_size" and "Time (ms)".
func columnNamed(name string) (c column) {
	for _, prefix := range []string{"", "io", "req", "request", "start", "starting"} {
		if rest, ok := strings.CutPrefix(normalize(name), prefix); ok && c.role == roleNone {
			c = lookUp(rest)
		}
	}
	c.name, c.label = name, "the column "+excerpt([]byte(name))
	return c
}

func lookUp(name string) column {
	if c, ok := vocabulary[name]; ok {
		return c
	}
	for _, r := range []role{roleTime, roleOffset, roleSize} {
		for _, u := range r.units() {
			for word := range strings.FieldsSeq(u.words) {
				stem, ok := strings.CutSuffix(name, word)
				if ok && (vocabulary[strings.TrimSuffix(stem, "in")].role == r || r == roleTime && (name == "seconds" || name == "ns") && stem == "") {
					return column{role: r, unit: u.value, stated: true}
				}
			}
		}
	}
	return column{}
}

// statedName returns a name that gives the column's role and unit to columnNamed.
func (c column) statedName() string {
	stem := map[role]string{roleTime: "time_", roleOffset: "offset_", roleSize: "size_"}[c.role]
	if words := strings.Fields(c.namedUnit().words); len(words) > 0 {
		return stem + words[0]
	}
	return c.name
}
