package trace

import (
	"errors"
	"fmt"
	"strings"
	"time"
)

// detect picks the layout that fits most lines of the sample. A few bad lines
// do not hide the format, so they get reported for what is wrong with them.
func detect(sample []line) (layout, error) {
	var (
		best    []layout
		doubt   error
		doubted int // how many lines fit the layout that doubt is about
	)
	most := 1
	for _, l := range layouts {
		n := l.fits(sample)
		if n > 0 && l.unlikely != nil {
			if why := l.unlikely(sample); why != "" {
				if n > doubted {
					doubted = n
					doubt = fmt.Errorf("the format is ambiguous: %s; if it is one, say --format %s, or else name the columns with --columns", why, l.format)
				}
				continue
			}
		}
		if n > most {
			best, most = []layout{l}, n
		} else if n == most {
			best = append(best, l)
		}
	}
	switch {
	case doubted > 2*most, doubted > 0 && len(best) == 0:
		return layout{}, doubt
	case len(best) == 0:
		return layout{}, unknownFormat(sample)
	case len(best) == 1:
		return best[0], nil
	}
	var names []string
	for _, l := range best {
		names = append(names, string(l.format))
	}
	return layout{}, fmt.Errorf("the format is ambiguous: the lines fit %s; choose with --format", strings.Join(names, " and "))
}

// unknownFormat says what the nearest format finds wrong with the first line.
func unknownFormat(sample []line) error {
	nearest, fewest := "the formats are "+FormatNames(), miscounted
	for _, l := range layouts {
		var f fields
		f.split(sample[0].text)
		if l.newParser(sample).parse(&f); f.faults < fewest {
			nearest, fewest = fmt.Sprintf("as %s, %v", l.format, f.err), f.faults
		}
	}
	return fmt.Errorf("line %d, %s, fits no known trace format; %s; for another layout, name the columns with --columns", sample[0].number, excerpt(sample[0].text), nearest)
}

// unlikeARC guards against any table of four numbers passing for one: the
// third must be unused, or the fourth must count the requests.
func unlikeARC(sample []line) string {
	var f fields
	var last uint64
	unused, ordered := true, true
	for _, l := range sample {
		if f.split(l.text); f.count(4, 4) {
			if third, seq := f.whole(2, ""), f.whole(3, ""); f.err == nil {
				unused, ordered, last = unused && third == 0, ordered && seq >= last, seq
			}
		}
	}
	if unused || ordered {
		return ""
	}
	return "the lines have four numbers, but not as arc traces do"
}

// unlikeDiskSim guards against any table of five numbers passing for one, since
// every decimal number is a hexadecimal one too.
func unlikeDiskSim(sample []line) string {
	const unusedFlags = 0x0fff_fc00
	var f fields
	rows, empty, long, unknown := 0, 0, 0, 0
	for _, l := range sample {
		if f.split(l.text); !f.count(5, 5) {
			continue
		}
		rows++
		if flags, _ := f.hex(4); flags&unusedFlags != 0 {
			unknown++
		}
		if f.is(3, "0") {
			empty++
		} else if !f.is(3, "1") {
			long++
		}
	}
	switch {
	case 2*unknown > rows:
		return "the lines have five numbers, but the last is not like the flags of a disksim trace"
	case empty > long:
		return "the lines have five numbers, but the fourth is not like the sector count of a disksim trace"
	}
	return ""
}

func unlikeTencent(sample []line) string {
	var f fields
	for _, l := range sample {
		if f.split(l.text); epochUnit(f.values[0]) == time.Second {
			return ""
		}
	}
	return "the lines have five numbers, but the first is not the Unix time of a tencent trace"
}

func (l layout) fits(sample []line) (n int) {
	var f fields
	p := l.newParser(sample)
	for _, s := range sample {
		f.split(s.text)
		p.parse(&f)
		if f.err == nil || errors.Is(f.err, errTooLarge) {
			n++
		}
	}
	return n
}

func words(text []byte) []string {
	var f fields
	f.split(text)
	out := make([]string, len(f.values))
	for i, v := range f.values {
		out[i] = strings.ToLower(string(v))
	}
	return out
}

// isHeading tells a title or a header from a request, even a damaged one: it is mostly words.
func isHeading(f *fields) bool {
	first := f.values[0]
	if string(first) == "#" {
		return true
	}
	if consistsOf(first, "*") && len(f.values) == 1 {
		return false
	}
	startsAsNumber := len(first) > 0 && (isDigit(first[0]) || first[0] == '-' && len(first) > 1 && isDigit(first[1]))
	numbers := 0
	for i, v := range f.values {
		if i == 0 && startsAsNumber || consistsOf(v, "0123456789.,") {
			numbers++
		}
	}
	if startsAsNumber {
		// A title may open with a year or a date, but holds no second number.
		return numbers == 1 && len(f.values) > 2 && startsWith(first, "20")
	}
	return 2*numbers <= len(f.values)
}
