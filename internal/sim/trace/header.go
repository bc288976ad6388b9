package trace

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
)

const delimiters = "\t;|,"

// header is what a line of the file, or the user, calls the columns.
type header struct {
	line    int // 0 if the user named them
	columns []column
	// rows are the sample, and delimiter parts their values.
	rows      []line
	delimiter byte
}

// ParseColumns accepts the names of a trace's columns, with commas between them.
func ParseColumns(list string) ([]string, error) {
	names := strings.Split(list, ",")
	if len(names) < 2 && columnNamed(list).role != roleOffset {
		return nil, errors.New("name each column, with commas between, such as time_ms,device,offset_bytes,size_bytes,is_read")
	}
	return names, nil
}

// newHeader returns false unless the names are as many as the values of most rows.
// Of the candidates, it takes the delimiter that gives most such rows.
func newHeader(names []string, candidates string, rows []line) (h header, fits bool) {
	h.rows = rows
	for _, name := range names {
		h.columns = append(h.columns, columnNamed(name))
	}
	most := 0
	for _, delimiter := range append([]byte(candidates), 0) {
		f, n := fields{delimiter: delimiter}, 0
		for _, l := range rows {
			if f.split(l.text); len(f.values) <= len(names) && len(names) <= f.cells {
				n++
			}
		}
		if n > most {
			h.delimiter, most = delimiter, n
		}
	}
	return h, 2*most >= len(rows)
}

// findHeader looks among the first lines, as many as are headings, for the last that names columns.
func findHeader(lines []line, headings int) (header, bool) {
	for i := headings - 1; i >= 0; i-- {
		rows := skipTitles(lines[i+1:], headings-i-1)
		if len(rows) == 0 {
			continue
		}
		text := bytes.TrimLeft(lines[i].text, "#%/ ")
		for _, delimiter := range []byte(delimiters + "\x00") {
			h, fits := newHeader(splitNames(text, delimiter), string(delimiter)+delimiters, rows)
			h.line = lines[i].number
			extent := h.has(roleOffset) && h.has(roleSize)
			if !fits && extent && delimiter != 0 && bytes.IndexByte(rows[0].text, delimiter) >= 0 {
				// No title looks like this, so it is the rows that are wrong, or that leave out their last cells.
				h.delimiter, fits = delimiter, true
			}
			if fits && (extent || h.namesSeveral(delimiter != 0)) {
				return h, true
			}
		}
	}
	return header{}, false
}

// skipTitles drops those of the first lines, as many as are headings, that hold no number or are comments.
// The others are rows that are mostly words.
func skipTitles(lines []line, headings int) []line {
	var f fields
	for ; headings > 0; lines, headings = lines[1:], headings-1 {
		if f.split(lines[0].text); !consistsOf(f.values[0], "#") && slices.ContainsFunc(f.values, isWhole) {
			break
		}
	}
	return lines
}

func splitNames(text []byte, delimiter byte) (names []string) {
	f := fields{delimiter: delimiter}
	f.split(text)
	for _, v := range f.values {
		if delimiter == 0 && len(names) > 0 && (startsWith(v, "(") || startsWith(v, "[")) && !startsWith([]byte(names[0]), string(v[:1])) {
			names[len(names)-1] += " " + string(v)
		} else {
			names = append(names, string(v))
		}
	}
	return names
}

func (h header) has(r role) bool {
	return slices.ContainsFunc(h.columns, func(c column) bool { return c.role == r })
}

// namesSeveral tells a header with some unknown names from a title or a row.
// Words with only blanks between them may be prose, so more of them must be known.
func (h header) namesSeveral(delimited bool) bool {
	known := 0
	for _, c := range h.columns {
		if isWhole([]byte(c.name)) {
			return false
		} else if c.role.isUsed() {
			known++
		}
	}
	if known >= 2 && (delimited || 2*known > len(h.columns)) || delimited && h.has(roleOffset) && len(h.columns) > 1 {
		return true
	}
	return slices.ContainsFunc(layouts, func(l layout) bool { return h.byName(l) != nil })
}

// byName returns where each of the layout's columns is, if the header has the layout's own names for all that are used.
func (h header) byName(l layout) []int {
	for _, names := range []string{l.names, l.published} {
		if names == "" || l.columns == nil {
			continue
		}
		var places []int
		for i, name := range words([]byte(names)) {
			at := slices.IndexFunc(h.columns, func(c column) bool { return normalize(c.name) == normalize(name) })
			// The two that arc uses are too common to stand for it alone.
			if at < 0 && (l.columns[i].role.isUsed() || l.format == "arc") {
				break
			}
			places = append(places, at)
		}
		if len(places) == len(l.columns) {
			return places
		}
	}
	return nil
}

// inOrder returns the layout's own places, if no name says otherwise.
func (h header) inOrder(l layout) (places []int) {
	if len(h.columns) < len(l.columns) || len(h.columns) > len(l.columns) && !l.openEnded {
		return nil
	}
	for i, want := range l.columns {
		if got := h.columns[i].role; got.isUsed() && got != want.role && (!got.isVolume() || !want.role.isVolume()) {
			return nil
		}
		places = append(places, i)
	}
	return places
}

// newTable gives each column the meaning of its name. What the names leave open
// comes from the format that was asked for or that has these names, and else
// from the values; then a note says what was assumed.
func (h header) newTable(format Format) (*table, error) {
	base, places, certain := h.base(format)
	columns := slices.Clone(h.columns)
	for i, at := range places {
		if at >= 0 && base.columns[i].role.isUsed() {
			adopt(columns, at, base.columns[i].role)
		}
	}
	if err := h.settleRoles(columns, base); err != nil {
		return nil, h.explain(err)
	}
	t := newTable(base.format, columns)
	if err := h.settleUnits(t, base, certain); err != nil {
		return nil, h.explain(err)
	}
	if h.delimiter != 0 {
		for t.least > 0 && !columns[t.least-1].role.isUsed() {
			t.least--
		}
	}
	if base.openEnded {
		t.most = math.MaxInt
	}
	for _, c := range columns {
		t.header = append(t.header, normalize(c.name))
	}
	if t.action >= 0 {
		t.stages.lookAhead(t, fields{delimiter: h.delimiter}, h.rows)
		t.offsets, t.sizes, t.leftOut, t.inSummary = evidence{}, evidence{}, 0, false
	}
	if !certain || len(columns) > len(base.columns) {
		t.remark("%s", t.describe())
	}
	return t, nil
}

// base returns the layout that the header stands for, and where its columns are.
// It is not certain if only the order of the columns and their values fit.
func (h header) base(format Format) (l layout, places []int, certain bool) {
	if l, ok := layoutOf(format); ok {
		if places = h.byName(l); places == nil {
			places = h.inOrder(l)
		}
		return l, places, true
	}
	if format == "" {
		for _, l := range layouts {
			if places := h.byName(l); places != nil {
				return l, places, true
			}
		}
		if l, err := detect(h.rows); err == nil && h.inOrder(l) != nil {
			return l, h.inOrder(l), false
		}
	}
	return layout{format: tableFormat}, nil, false
}

// adopt gives a column its role, which no other keeps unless several can share it.
func adopt(columns []column, at int, r role) {
	for i := range columns {
		if i != at && columns[i].role == r && !r.isVolume() {
			columns[i].role = roleNone
		}
	}
	columns[at].role = r
}

func (h header) explain(err error) error {
	if h.line == 0 {
		return fmt.Errorf("--columns: %w", err)
	}
	return fmt.Errorf("line %d: %w, in the header or with --columns", h.line, err)
}

func (h header) values(i int) [][]byte { return valuesOf(h.rows, h.delimiter, i) }

// describe says how the columns are read.
func (t *table) describe() string {
	var used, unused []string
	for _, c := range t.columns {
		name := excerpt([]byte(c.name))
		meaning := map[role]string{roleTime: "time", roleOp: "operation", roleOffset: "offset", roleSize: "size", roleAction: "action"}[c.role]
		switch {
		case !c.role.isUsed():
			unused = append(unused, name)
		case c.role.isVolume():
			used = append(used, name+" as the volume")
		case c.namedUnit().name == "":
			used = append(used, name+" as the "+meaning)
		case c.stated:
			used = append(used, name+" as the "+meaning+" in "+c.namedUnit().name)
		default:
			used = append(used, name+" as the "+meaning+" in "+c.namedUnit().name+" (assumed)")
		}
	}
	text := "The columns were read so: " + strings.Join(used, ", ")
	if unused != nil {
		text += "; " + strings.Join(unused, ", ") + " not at all"
	}
	if strings.Contains(text, "(assumed)") {
		text += ". A name such as offset_bytes, size_sectors or time_us, in the header or with --columns, states a unit"
	}
	return text + "."
}
