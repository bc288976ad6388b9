package trace

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/hybridfs/hybridfs/blockcache"
)

// table parses every format whose lines are plain columns.
type table struct {
	format      Format
	columns     []column
	least, most int // values on a line
	// process is the column that takes up the values beyond the columns, or -1.
	process   int
	action    int // the column of blkparse's actions, or -1
	op        int // the column of the operation, or -1
	stages    stageFilter
	inSummary bool
	header    []string // normalized; nil if the file has none

	volumes        numbering
	name           []byte
	offsets, sizes evidence
	leftOut        uint64
	masks          bool // an operation was more than one digit
	remarks        []string
}

func newTable(format Format, columns []column) *table {
	t := &table{format: format, columns: columns, least: len(columns), most: len(columns), stages: newStageFilter(), volumes: numbering{}}
	t.process, t.action, t.op = t.find(roleProcess), t.find(roleAction), t.find(roleOp)
	return t
}

// newTable reads the layout's columns in their published order.
func (l layout) newTable(sample []line) *table {
	t := newTable(l.format, slices.Clone(l.columns))
	for i, name := range words([]byte(l.names)) {
		t.columns[i].name = name
	}
	if l.openEnded {
		t.most = math.MaxInt
	}
	if i := t.find(roleTime); i >= 0 && t.columns[i].unit == 0 {
		t.settleDiskSimTime(i, valuesOf(sample, 0, i))
	}
	return t
}

func (t *table) find(r role) int {
	return slices.IndexFunc(t.columns, func(c column) bool { return c.role == r })
}

func (t *table) remark(format string, args ...any) {
	t.remarks = append(t.remarks, fmt.Sprintf(format, args...))
}

func (t *table) parse(f *fields) (e entry, ok bool) {
	if t.repeatsHeader(f) {
		return e, false
	}
	if surplus := len(f.values) - len(t.columns); surplus > 0 && t.process >= 0 && f.delimiter == 0 {
		f.values = slices.Delete(f.values, t.process, t.process+surplus)
	}
	stage := 0
	if t.action >= 0 {
		if stage, ok = t.admits(f); !ok {
			return e, false
		}
	}
	for len(f.values) < min(f.cells, t.least) && f.delimiter != 0 {
		f.values = append(f.values, nil)
	}
	if !f.count(t.least, t.most) {
		return e, false
	}
	if t.header != nil && t.op >= 0 {
		// A flush may have no offset or size at all.
		if _, ok = t.columns[t.op].coding(f, t.op); !ok {
			t.leftOut++
			return e, false
		}
	}
	if e, ok = t.parseColumns(f); !ok || t.action >= 0 && e.Length == 0 {
		t.leftOut++
		return e, false
	}
	t.stages.count(stage)
	return e, true
}

// admits passes over the other actions and the totals in blkparse's output.
func (t *table) admits(f *fields) (stage int, ok bool) {
	if f.count(t.action+1, math.MaxInt) {
		stage, ok = t.stages.admits(f, t.action)
	}
	if f.err == nil {
		t.inSummary = false
		return stage, ok
	}
	var words fields
	words.split(f.text)
	if t.inSummary = t.inSummary || opensSummary(&words); t.inSummary {
		f.err = nil
	}
	return 0, false
}

// repeatsHeader lets files be joined with their headers.
func (t *table) repeatsHeader(f *fields) bool {
	return len(f.values) == len(t.header) && !slices.ContainsFunc(f.values, isWhole) &&
		slices.EqualFunc(f.values, t.header, func(v []byte, name string) bool { return normalize(string(v)) == name })
}

func (t *table) parseColumns(f *fields) (e entry, ok bool) {
	e.Op, e.Length, ok = blockcache.OpRead, BlockSize, true
	t.name = t.name[:0]
	for i := range min(len(t.columns), len(f.values)) {
		switch c := &t.columns[i]; c.role {
		case roleNumber:
			c.parseNumber(f, i)
		case roleTime:
			e.at = c.parseNumber(f, i)
		case roleOp:
			before := f.faults
			e.Op, ok = c.coding(f, i)
			f.faults += (f.faults - before) * misplacedOp
			t.masks = t.masks || !f.is(i, "0") && !f.is(i, "1")
		case roleOffset:
			e.Offset = f.offset(i, c.label, c.unit)
			t.offsets.add(uint64(e.Offset) / c.unit)
		case roleSize:
			e.Length = f.length(i, c.label, c.unit)
			t.sizes.add(uint64(e.Length) / c.unit)
		case roleVolume:
			e.File = e.File<<32 | volume(f, i, c.label)
		case roleName, roleHost:
			t.addToName(f, i, c)
		case roleNone, roleProcess, roleAction:
		}
	}
	if e.File = max(e.File, 1); len(t.name) > 0 {
		e.File |= t.volumes.of(t.name) << 32
	}
	return e, ok
}

func (t *table) addToName(f *fields, i int, c *column) {
	if len(f.values[i]) == 0 && t.header == nil {
		f.fail(fmt.Errorf("%s is empty", c.label))
	}
	for _, b := range f.values[i] {
		if c.role == roleHost && 'A' <= b && b <= 'Z' {
			b += 'a' - 'A'
		}
		t.name = append(t.name, b)
	}
	t.name = append(t.name, '\n')
}

// parseNumber reads a number of the column's units, or a date.
func (c *column) parseNumber(f *fields, i int) timestamp {
	if c.whole {
		return timestamp(f.whole(i, c.label) * c.unit)
	}
	if at, ok := parseDate(f.values[i]); ok {
		return timestamp(at.UnixNano())
	}
	return f.decimal(i, c.label, time.Duration(c.unit))
}

// parseDate reads ISO 8601 with seconds. A time without a zone is in UTC.
func parseDate(text []byte) (time.Time, bool) {
	if len(text) < len(time.DateTime) || text[4] != '-' {
		return time.Time{}, false
	}
	date := string(bytes.Replace(text, []byte{' '}, []byte{'T'}, 1))
	at, err := time.Parse(time.RFC3339, date)
	if err != nil {
		at, err = time.Parse(time.RFC3339, date+"Z")
	}
	return at, err == nil
}

func (t *table) notes() []string {
	notes := slices.Concat(t.doubts(), t.remarks, t.stages.notes())
	if t.masks && t.format == "disksim" && t.header == nil {
		notes = append(notes, "The last column was read as DiskSim's hexadecimal flags: odd is a read, and even a write.")
	}
	if t.leftOut > 0 {
		notes = append(notes, fmt.Sprintf("Lines that are neither a read nor a write were left out: %d.", t.leftOut))
	}
	return notes
}

// names lists the columns for a message.
func (t *table) names() string {
	var names []string
	for _, c := range t.columns {
		names = append(names, c.name)
	}
	return printable(strings.Join(names, ","))
}

// printable keeps what a file says from steering a terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return '?'
	}, text)
}

// valuesOf returns column i of those lines that have it.
func valuesOf(sample []line, delimiter byte, i int) (values [][]byte) {
	f := fields{delimiter: delimiter}
	for _, l := range sample {
		if f.split(l.text); i < len(f.values) && len(f.values[i]) > 0 {
			values = append(values, f.values[i])
		}
	}
	return values
}

// mostly reports whether more than half of the values pass, so that a few bad lines decide nothing.
func mostly(values [][]byte, pass func([]byte) bool) bool {
	n := 0
	for _, v := range values {
		if pass(v) {
			n++
		}
	}
	return 2*n > len(values)
}
