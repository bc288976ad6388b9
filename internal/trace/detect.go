package trace

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// detect picks the layout that fits most lines of the sample. A few bad lines
// do not hide the format, so they get reported for what is wrong with them.
func detect(headings, sample []line) (layout, error) {
	var best []layout
	most := 1
	for _, l := range layouts {
		switch n := l.fits(sample); {
		case n > most:
			best, most = []layout{l}, n
		case n == most:
			best = append(best, l)
		}
	}
	if len(best) == 0 {
		return layout{}, unknownFormat(sample)
	}
	if best[0].format == "arc" && !looksLikeARC(sample) {
		return layout{}, errors.New("the format is ambiguous: the lines have four numbers, but not as arc traces do; if it is one, say --format arc")
	}
	if len(best) == 1 {
		return best[0], nil
	}
	var names []string
	for _, l := range best {
		if slices.ContainsFunc(headings, l.isHeader) {
			return l, nil
		}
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
		if l.newParser(sample)(&f); f.faults < fewest {
			nearest, fewest = fmt.Sprintf("as %s, %v", l.format, f.err), f.faults
		}
	}
	return fmt.Errorf("line %d, %s, fits no known trace format; %s", sample[0].number, excerpt(sample[0].text), nearest)
}

// looksLikeARC guards against any table of four numbers passing for one: the
// third must be unused, or the fourth must count the requests.
func looksLikeARC(sample []line) bool {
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
	return unused || ordered
}

func (l layout) fits(sample []line) (n int) {
	var f fields
	parse := l.newParser(sample)
	for _, s := range sample {
		f.split(s.text)
		parse(&f)
		if f.err == nil || errors.Is(f.err, errTooLarge) {
			n++
		}
	}
	return n
}

func (l layout) isHeader(heading line) bool {
	return slices.Equal(words(heading.text), words([]byte(l.columns)))
}

// checkHeading refuses a header that names the format's columns in another
// order: the numbers beneath it would parse, and mean something else.
func (l layout) checkHeading(heading line) error {
	got, want := words(heading.text), words([]byte(l.columns))
	if slices.Equal(got, want) {
		return nil
	}
	slices.Sort(got)
	slices.Sort(want)
	if slices.Equal(got, want) {
		return fmt.Errorf("line %d: the columns of the %s format must be in the order %s", heading.number, l.format, l.columns)
	}
	return nil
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
