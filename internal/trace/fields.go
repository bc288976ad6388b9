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

	"github.com/hybridfs/hybridfs/blockcache"
)

// errTooLarge marks a number that is well formed but beyond a limit.
var errTooLarge = errors.New("beyond the limit")

// fields is a line split into values. Its accessors keep the first error, so
// that a format reads all its columns and checks once.
type fields struct {
	values [][]byte
	err    error
	// faults counts the errors, which tells how near a line is to a format.
	faults int
}

// miscounted is the weight of a wrong number of fields, which outweighs any bad values.
const miscounted = 100

// split cuts text at blanks, semicolons, bars and commas, and strips quotes.
// Beside semicolons or tabs, a comma is part of a value: a decimal comma.
func (f *fields) split(text []byte) {
	f.values, f.err, f.faults = f.values[:0], nil, 0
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
	// Spreadsheets pad short rows with empty cells.
	for len(f.values) > 0 && len(f.values[len(f.values)-1]) == 0 {
		f.values = f.values[:len(f.values)-1]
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
	x, err := strconv.ParseFloat(string(text), 64)
	ns := math.Round(x * float64(unit))
	if err != nil || !(ns >= 0 && ns < math.MaxInt64) {
		f.reject(i, name, "a time")
		return 0
	}
	return timestamp(ns)
}

// op returns the operation that value i names.
func (f *fields) op(i int, read, write string) blockcache.Op {
	if f.is(i, write) {
		return blockcache.OpWrite
	}
	if !f.is(i, read) {
		f.reject(i, "the operation", read+" or "+write)
	}
	return blockcache.OpRead
}

// excerpt quotes input for a one-line message.
func excerpt(text []byte) string {
	const most = 60
	if len(text) > most {
		return strconv.Quote(string(text[:most])) + "..."
	}
	return strconv.Quote(string(text))
}
