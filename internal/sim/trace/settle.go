package trace

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// settleRoles uses the values where the names are not enough: it leaves one
// offset, and at most one size, time and operation.
func (h header) settleRoles(columns []column, base layout) error {
	for i := range columns {
		c := &columns[i]
		if c.role == roleOp && normalize(c.name) == "action" && mostly(h.values(i), isAction) {
			c.role = roleAction
		}
	}
	h.settleVolumes(columns)
	h.settleOp(columns)
	for r, what := range []string{roleTime: "time", roleOp: "operation", roleOffset: "offset", roleSize: "size"} {
		if what == "" {
			continue
		}
		if rivals := h.thin(columns, role(r)); len(rivals) > 1 {
			return fmt.Errorf("both %s and %s could be the %s; give one another name",
				excerpt([]byte(columns[rivals[0]].name)), excerpt([]byte(columns[rivals[1]].name)), what)
		}
	}
	named := header{columns: columns}
	offset := slices.IndexFunc(columns, func(c column) bool { return c.role == roleOffset })
	switch {
	case offset < 0:
		return errors.New("no column is the offset; name one offset_bytes or offset_sectors")
	case named.has(roleSize):
	case strings.HasPrefix(normalize(columns[offset].name), "block") && base.columns == nil && !columns[offset].stated:
		columns[offset].unit = BlockSize
	case columns[offset].unit != BlockSize:
		return errors.New("no column is the size; name one size_bytes or size_sectors")
	}
	return nil
}

// isAction leaves out R, which is more often a read than a requeue.
func isAction(value []byte) bool {
	return len(value) <= 2 && consistsOf(value, blkActions) && !consistsOf(value[:1], "Rr")
}

// settleVolumes keeps as numbers the columns that are, as far as a file's ID has room.
func (h header) settleVolumes(columns []column) {
	isNumber := func(value []byte) bool {
		n, err := strconv.ParseUint(string(value), 10, 64)
		return err == nil && n <= math.MaxInt32
	}
	var numbers []int
	room := 2
	for i := range columns {
		c := &columns[i]
		if values := h.values(i); c.role == roleVolume && (!mostly(values, isNumber) || slices.Contains(anyText, normalize(c.name))) {
			c.role = roleName
		}
		if c.role == roleVolume {
			numbers = append(numbers, i)
		} else if c.role.isVolume() {
			room = 1
		}
	}
	if len(numbers) > room {
		for _, i := range numbers[1:] {
			columns[i].role = roleName
		}
	}
}

// anyText are the names of columns whose first values say little about the rest.
var anyText = []string{"file", "fileid", "filename", "path", "inode"}

// settleOp finds the operation under a name that is unknown, by its words.
func (h header) settleOp(columns []column) {
	if (header{columns: columns}).has(roleOp) {
		return
	}
	for i := range columns {
		if columns[i].role == roleNone && h.follows(i, opWord) {
			columns[i].role = roleOp
		}
	}
}

// follows reports whether most values of column i are reads and writes in the coding.
func (h header) follows(i int, coding opCoding) bool {
	values := h.values(i)
	accesses := false
	return mostly(values, func(v []byte) bool {
		f := fields{values: [][]byte{v}}
		_, ok := coding(&f, 0)
		accesses = accesses || ok && f.err == nil
		return f.err == nil
	}) && accesses
}

// thin takes a role from those columns whose values suit it less than another's, and returns the rest.
func (h header) thin(columns []column, r role) (rivals []int) {
	best := 0
	for i, c := range columns {
		if c.role != r {
			continue
		}
		suits := 0
		switch {
		case r == roleOp && (h.follows(i, opWord) || h.follows(i, scsiOpcode)):
			suits = 2
		case mostly(h.values(i), func(v []byte) bool { return consistsOf(v, "0123456789.,") }), r == roleOp && c.stated:
			suits = 1
		}
		if columns[i].role = roleNone; suits > best {
			best, rivals = suits, nil
		}
		if suits == best {
			rivals = append(rivals, i)
		}
	}
	for _, i := range rivals {
		columns[i].role = r
	}
	return rivals
}

// settleUnits fills in what the names do not state.
func (h header) settleUnits(t *table, base layout, certain bool) error {
	seen := func(r role) evidence {
		if i := t.find(r); i >= 0 {
			return evidenceOf(h.values(i))
		}
		return evidence{}
	}
	offset, size := likelyUnits(seen(roleOffset), seen(roleSize))
	for i := range t.columns {
		c := &t.columns[i]
		at := slices.IndexFunc(base.columns, func(b column) bool { return b.role == c.role })
		var usual column
		if at >= 0 {
			usual = base.columns[at]
		}
		switch {
		case c.stated:
		case c.role == roleOp:
			if err := h.settleCoding(t, i, usual.coding, certain); err != nil {
				return err
			}
		case c.role == roleTime:
			h.settleTime(t, i, usual, certain)
		case c.role != roleOffset && c.role != roleSize:
		case certain && at >= 0, usual.unit == BlockSize:
			c.unit = usual.unit
		case c.unit != 0:
		case c.role == roleOffset:
			c.unit = offset
		default:
			c.unit = size
		}
	}
	if t.find(roleOp) < 0 && base.format != "arc" {
		t.remark("No column is the operation, so every request was taken for a read.")
	}
	return nil
}

func (h header) settleCoding(t *table, i int, usual opCoding, certain bool) error {
	c := &t.columns[i]
	name := excerpt([]byte(c.name))
	switch {
	case usual != nil && h.follows(i, usual):
		if c.coding = usual; !certain && !h.follows(i, opWord) && !h.follows(i, scsiOpcode) {
			t.remark("The numbers under %s were read as in the %s format. The name is_read or is_write states what 1 means.", name, t.format)
		}
	case h.follows(i, scsiOpcode):
		c.coding = scsiOpcode
	case mostly(h.values(i), isWhole):
		return fmt.Errorf("the numbers under %s do not say which is a read; if they are 0 and 1, name the column is_read or is_write", name)
	default:
		c.coding = opWord
	}
	return nil
}

func (h header) settleTime(t *table, i int, usual column, certain bool) {
	c, values := &t.columns[i], h.values(i)
	likely := uint64(likelyTimeUnit(values))
	switch {
	case mostly(values, func(v []byte) bool { _, ok := parseDate(v); return ok }):
	case usual.role != roleTime:
		c.unit = likely
	case usual.unit == 0:
		t.settleDiskSimTime(i, values)
	default:
		c.unit, c.whole = usual.unit, usual.whole && !mostly(values, hasFraction)
		if len(values) > 0 && epochUnit(values[0]) != 0 && likely != c.unit && certain && c.unit != 1 {
			t.remark("Warning: the times were read as %s, but look like dates in %s. A name such as time_ms states the unit.",
				c.namedUnit().name, column{role: roleTime, unit: likely}.namedUnit().name)
		}
	}
}
