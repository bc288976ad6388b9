package report

import (
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"reflect"
	"strconv"
	"strings"
	"unicode"

	"github.com/hybridfs/hybridfs/internal/base/escape"
	"github.com/hybridfs/hybridfs/internal/sim"
)

// JSON writes the outcome as one object.
func JSON(w io.Writer, o sim.Outcome) error {
	o.Trace.Name = escape.UTF8(o.Trace.Name)
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(o)
}

// CSV writes a row for each result. The columns are the JSON's fields, so the two cannot drift apart.
func CSV(w io.Writer, o sim.Outcome) error {
	rows := [][]string{{"trace"}}
	for i, result := range o.Results {
		row := []string{asText(o.Trace.Name)}
		for field, value := range reflect.ValueOf(result).Fields() {
			name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
			if name == "-" || name == "channels" {
				continue
			}
			if row = append(row, cell(value)); i == 0 {
				rows[0] = append(rows[0], name)
			}
		}
		for n, ch := range result.Channels {
			if row = append(row, strconv.FormatUint(ch.Operations, 10), number(ch.BusySeconds)); i == 0 {
				rows[0] = append(rows[0], fmt.Sprintf("channel_%d_operations", n), fmt.Sprintf("channel_%d_busy_seconds", n))
			}
		}
		rows = append(rows, row)
	}
	return csv.NewWriter(w).WriteAll(rows)
}

func cell(value reflect.Value) string {
	switch value = reflect.Indirect(value); {
	case !value.IsValid():
		return ""
	case value.CanFloat():
		return number(value.Float())
	}
	return fmt.Sprint(value)
}

func number(x float64) string { return strconv.FormatFloat(x, 'f', -1, 64) }

// asText keeps a spreadsheet from taking a name for a formula or a number. One
// that splits at semicolons would see more cells, and so more formulas.
func asText(name string) string {
	parts := strings.Split(escape.Line(name), ";")
	for i, part := range parts {
		start := strings.TrimLeftFunc(part, func(c rune) bool { return unicode.IsSpace(c) || c == '"' })
		if _, err := strconv.ParseFloat(start, 64); err == nil || strings.IndexAny(start, "=+-@") == 0 {
			parts[i] = "'" + part
		}
	}
	return strings.Join(parts, ";")
}
