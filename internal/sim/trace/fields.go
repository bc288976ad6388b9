package trace

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"strconv"
	"strings"
	"time"
)

// errTooLarge marks a number that is well formed but beyond a limit.
var errTooLarge = errors.New("beyond the limit")

// fields is a line split into values. Its accessors keep the first error, so
// that a format reads all its columns and checks once.
type fields struct {
	// delimiter, unless it is 0, is the only byte that parts values.
	delimiter byte
	text      []byte
	values    [][]byte
	// cells is how many values the line has with the empty ones at its end.
	cells int
	err   error
	// faults counts the errors, which tells how near a line is to a format.
	faults int
}

// A wrong number of fields outweighs any bad values, and a bad operation any bad numbers.
const (
	miscounted  = 100
	misplacedOp = 10
)

// split cuts text into values and strips their quotes.
func (f *fields) split(text []byte) {
	f.text, f.values, f.err, f.faults = text, f.values[:0], nil, 0
	if f.delimiter == 0 {
		f.splitAnywhere(text)
	} else {
		f.splitCells(text)
	}
	// Spreadsheets pad short rows with empty cells.
	f.cells = len(f.values)
	for len(f.values) > 0 && len(f.values[len(f.values)-1]) == 0 {
		f.values = f.values[:len(f.values)-1]
	}
}

// splitCells follows CSV: a value may hold blanks, and in quotes the delimiter too.
func (f *fields) splitCells(text []byte) {
	start, quoted := 0, false
	for i, c := range text {
		switch {
		case c == '"' && (quoted || i > 0 && text[i-1] == '"' || len(trimCell(text[start:i])) == 0):
			quoted = !quoted
		case c == f.delimiter && !quoted:
			f.values, start = append(f.values, trimCell(text[start:i])), i+1
		}
	}
	f.values = append(f.values, trimCell(text[start:]))
	if quoted {
		f.fail(errors.New("a quote is not closed; no cell may hold a line break"))
	}
}

func trimCell(cell []byte) []byte { return bytes.Trim(cell, " \t\x1a\"") }

// splitAnywhere cuts at blanks, semicolons, bars and commas. Beside semicolons
// or tabs, a comma is part of a value: a decimal comma.
func (f *fields) splitAnywhere(text []byte) {
	comma := byte(',')
	if bytes.IndexByte(text, ';') >= 0 || bytes.IndexByte(text, '\t') >= 0 {
		comma = ';'
	}
	expected := true // a delimiter was passed and no value has followed yet
	for i := 0; i < len(text); {
		switch c := text[i]; {
		case isBlank(c):
			i++
		case c == comma || c == '|':
			if expected {
				f.values = append(f.values, nil)
			}
			expected = true
			i++
		case c == '"' && bytes.IndexByte(text[i+1:], '"') >= 0:
			value, _, _ := bytes.Cut(text[i+1:], []byte{'"'})
			f.values = append(f.values, bytes.TrimSpace(value))
			expected = false
			i += len(value) + 2
		default:
			start := i
			for i < len(text) && !isBlank(text[i]) && text[i] != comma && text[i] != '|' {
				i++
			}
			f.values = append(f.values, text[start:i])
			expected = false
		}
	}
}

// isBlank includes the end-of-file mark of DOS.
func isBlank(c byte) bool { return c == ' ' || c == '\t' || c == 0x1a }

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

// fail prefers a malformed value to a large one, which alone does not rule a format out.
func (f *fields) fail(err error) {
	f.faults++
	if f.err == nil || errors.Is(f.err, errTooLarge) && !errors.Is(err, errTooLarge) {
		f.err = err
	}
}

func (f *fields) reject(i int, name, want string) {
	f.fail(fmt.Errorf("%s is %s, not %s", name, excerpt(f.values[i]), want))
}

// count reports whether the line has from least to most values.
func (f *fields) count(least, most int) bool {
	switch n := len(f.values); {
	case n < least:
		f.fail(fmt.Errorf("too few fields: %d of %d", n, least))
	case n > most:
		f.fail(fmt.Errorf("too many fields: %d for %d", n, most))
	default:
		return true
	}
	f.faults += miscounted
	return false
}

// is compares value i with a lower-case ASCII word, in either letter case.
func (f *fields) is(i int, word string) bool {
	return len(f.values[i]) == len(word) && strings.EqualFold(string(f.values[i]), word)
}

// whole returns value i, an unsigned decimal integer.
func (f *fields) whole(i int, name string) uint64 {
	const safeDigits = 19
	text := f.values[i]
	var n uint64
	for _, c := range text {
		if !isDigit(c) {
			f.reject(i, name, "a whole number of 0 or more")
			return 0
		}
		n = n*10 + uint64(c-'0')
	}
	if len(text) == 0 {
		f.fail(fmt.Errorf("%s is empty", name))
	} else if len(text) > safeDigits {
		if _, err := strconv.ParseUint(string(text), 10, 64); err != nil {
			f.tooLarge(i, name, math.MaxUint64)
			return 0
		}
	}
	return n
}

// hex returns value i, a hexadecimal number of up to 32 bits, with or without 0x.
func (f *fields) hex(i int) (n uint64, ok bool) {
	text := f.values[i]
	if startsWith(text, "0x") || startsWith(text, "0X") {
		text = text[2:]
	}
	n, err := strconv.ParseUint(string(text), 16, 32)
	return n, err == nil
}

func isWhole(text []byte) bool { return consistsOf(text, "0123456789") }

func consistsOf(text []byte, letters string) bool {
	return len(text) > 0 && len(bytes.TrimLeft(text, letters)) == 0
}

func (f *fields) tooLarge(i int, name string, limit uint64) {
	f.fail(fmt.Errorf("%s %s is %w of %d", name, excerpt(f.values[i]), errTooLarge, limit))
}

// offset returns value i, which counts units, in bytes.
func (f *fields) offset(i int, name string, unit uint64) int64 {
	return f.scaled(i, name, unit, math.MaxInt64)
}

// length is offset for the length of a read or a write.
func (f *fields) length(i int, name string, unit uint64) int64 {
	earlier := f.err
	n := f.scaled(i, name, unit, maxRequestBytes)
	if earlier == nil && errors.Is(f.err, errTooLarge) {
		f.err = fmt.Errorf("%s %s is %w of 1 GiB (%d bytes) for one request", name, excerpt(f.values[i]), errTooLarge, maxRequestBytes)
	}
	return n
}

func (f *fields) scaled(i int, name string, unit, limit uint64) int64 {
	high, n := bits.Mul64(f.whole(i, name), unit)
	if high != 0 || n > limit {
		f.tooLarge(i, name, limit/unit)
		return 0
	}
	return int64(n)
}

// decimal returns value i, a decimal number of units, in nanoseconds.
func (f *fields) decimal(i int, name string, unit time.Duration) timestamp {
	text := f.values[i]
	if bytes.IndexByte(text, ',') >= 0 {
		text = bytes.Replace(text, []byte{','}, []byte{'.'}, 1)
	}
	// A float64 is too short for a Unix time with its fraction, so the whole units stay out of it.
	var whole uint64
	if before, _, _ := bytes.Cut(text, []byte{'.'}); !bytes.ContainsAny(text, "eE") {
		if n, err := strconv.ParseUint(string(before), 10, 64); err == nil {
			if whole, text = n*uint64(unit), text[len(before):]; len(text) <= 1 {
				return timestamp(whole)
			}
		}
	}
	x, err := strconv.ParseFloat(string(text), 64)
	ns := math.Round(x * float64(unit))
	if err != nil || !(ns >= 0 && ns < math.MaxInt64) {
		f.reject(i, name, "a time")
		return 0
	}
	return timestamp(whole + uint64(ns))
}

// excerpt quotes input for a one-line message.
func excerpt(text []byte) string {
	const most = 60
	if len(text) > most {
		return strconv.Quote(string(text[:most])) + "..."
	}
	return strconv.Quote(string(text))
}
