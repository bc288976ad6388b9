package trace

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
)

const (
	sampleLines = 200 // how many lines decide the format
	maxHeadings = 32
)

// textSource reads a trace that has a request a line.
type textSource struct {
	lines  *lineReader
	sample []line // read ahead for detection, and not yet parsed
	fields fields
	format Format
	names  string // of the columns, for messages
	parser parser
	// skipped are the headings that mean nothing.
	skipped []line
}

func newTextSource(text io.Reader, format Format, columns []string) (*textSource, error) {
	s := &textSource{lines: newLineReader(text)}
	lines, headings, err := s.readAhead()
	if err != nil {
		return nil, err
	}
	s.skipped, s.sample = lines[:headings], lines[headings:]
	fio := slices.IndexFunc(s.skipped, func(l line) bool {
		s.fields.split(l.text)
		return isFioSignature(&s.fields)
	})
	switch {
	case len(lines) == 0:
		return nil, errEmpty
	case columns != nil:
		h, _ := newHeader(columns, delimiters, skipTitles(lines, headings))
		if len(h.rows) == 0 {
			return nil, onlyText(lines[0])
		}
		err = s.useHeader(h, lines, format)
	case format == nativeFormat, format == "" && hasSignature(s.skipped):
		s.format, s.names = nativeFormat, nativeColumns
		s.parser, err = newNativeParser(s.skipped)
		s.skipped = nil
	case format == fioFormat, format == "" && fio >= 0:
		s.format, s.names, s.parser = fioFormat, fioColumns, &fioParser{files: numbering{}}
		s.skipped, s.sample = lines[:max(fio, 0)], lines[max(fio, 0):]
	default:
		err = s.chooseLayout(lines, headings, format)
	}
	return s, err
}

// readAhead returns the first lines that are not blank, and how many of them are headings.
func (s *textSource) readAhead() (lines []line, headings int, err error) {
	for len(lines) < headings+sampleLines {
		l, err := s.lines.next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, 0, err
		}
		l.text = bytes.Clone(l.text)
		if s.fields.split(l.text); len(s.fields.values) == 0 {
			continue
		}
		if len(lines) == headings && headings < maxHeadings && isHeading(&s.fields) {
			headings++
		}
		lines = append(lines, l)
	}
	return lines, headings, nil
}

func (s *textSource) chooseLayout(lines []line, headings int, format Format) (err error) {
	l, known := layoutOf(format)
	if !known && format != "" && format != tableFormat {
		return fmt.Errorf("unknown trace format %q", format)
	}
	if h, found := findHeader(lines, headings); found && l.ownParser == nil && !hasExtents(h.rows) {
		return s.useHeader(h, lines, format)
	}
	switch {
	case len(s.sample) == 0:
		return onlyText(lines[0])
	case format == tableFormat:
		return errors.New("no header names an offset and a size; name the columns with --columns")
	case format == "":
		if l, err = detect(s.sample); err != nil {
			return err
		}
	}
	s.format, s.names, s.parser = l.format, l.names, l.newParser(s.sample)
	s.skipped = slices.DeleteFunc(slices.Clone(s.skipped), func(heading line) bool {
		got := words(heading.text)
		return slices.Equal(got, words([]byte(l.names))) || l.format == blkparseFormat && got[0] == "input"
	})
	return nil
}

func onlyText(l line) error {
	return fmt.Errorf("the trace holds no requests, only text such as line %d, %s", l.number, excerpt(l.text))
}

func (s *textSource) useHeader(h header, lines []line, format Format) error {
	t, err := h.newTable(format)
	if err != nil {
		return err
	}
	s.format, s.names, s.parser, s.fields.delimiter = t.format, t.names(), t, h.delimiter
	s.sample = h.rows
	s.skipped = slices.DeleteFunc(slices.Clone(lines[:len(lines)-len(h.rows)]), func(l line) bool { return l.number == h.line })
	return nil
}

func (s *textSource) next() (entry, error) {
	for {
		l, err := s.nextLine()
		if err != nil {
			return entry{}, err
		}
		// Files that were joined each bring their own byte-order mark.
		l.text = bytes.TrimPrefix(l.text, []byte("\ufeff"))
		if s.fields.split(l.text); len(s.fields.values) == 0 {
			continue
		}
		e, isRequest := s.parser.parse(&s.fields)
		if err := e.checkLimits(); err != nil {
			s.fields.fail(err)
		}
		switch err := s.fields.err; {
		case err == nil && isRequest:
			return e, nil
		case err != nil && len(bytes.Trim(l.text, " \""+delimiters)) > 0:
			return entry{}, fmt.Errorf("line %d: %w (the %s format is: %s)", l.number, err, s.format, s.names)
		}
	}
}

func (s *textSource) nextLine() (line, error) {
	if len(s.sample) == 0 {
		return s.lines.next()
	}
	l := s.sample[0]
	s.sample = s.sample[1:]
	return l, nil
}

func (s *textSource) notes() []string {
	notes := s.parser.notes()
	for _, l := range s.skipped {
		notes = append(notes, fmt.Sprintf("Line %d, %s, was taken for a heading.", l.number, excerpt(l.text)))
	}
	return notes
}
