package trace

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
)

const (
	sampleLines = 200 // how many lines decide the format
	maxHeadings = 32
)

// Reader streams the requests of a trace.
type Reader struct {
	lines        *lineReader
	sample       []line // read ahead for detection, and not yet returned
	fields       fields
	layout       layout
	parse        parser
	native       *nativeParser // nil for other formats
	headingNotes []string

	started bool
	origin  timestamp
	now     time.Duration
}

// NewReader detects the compression, the text encoding and, unless format names it, the format.
func NewReader(src io.Reader, format Format) (*Reader, error) {
	text, err := decode(src)
	if err != nil {
		return nil, err
	}
	r := &Reader{lines: newLineReader(text)}
	headings, err := r.readAhead()
	if err != nil {
		return nil, err
	}
	switch {
	case len(headings)+len(r.sample) == 0:
		return nil, errors.New("the trace is empty")
	case format == nativeFormat, format == "" && hasSignature(headings):
		r.native, err = newNativeParser(headings)
		r.layout, r.parse = layout{format: nativeFormat, columns: nativeColumns}, r.native.parse
	case len(r.sample) == 0:
		return nil, fmt.Errorf("the trace holds no requests, only text such as line %d, %s", headings[0].number, excerpt(headings[0].text))
	default:
		err = r.chooseLayout(format, headings)
	}
	if err != nil {
		return nil, err
	}
	return r, nil
}

// readAhead fills the sample and returns the headings above it.
func (r *Reader) readAhead() (headings []line, err error) {
	for len(r.sample) < sampleLines {
		l, err := r.lines.next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		}
		l.text = bytes.Clone(l.text)
		r.fields.split(l.text)
		switch {
		case len(r.fields.values) == 0:
		case len(r.sample) == 0 && len(headings) < maxHeadings && isHeading(&r.fields):
			headings = append(headings, l)
		default:
			r.sample = append(r.sample, l)
		}
	}
	return headings, nil
}

func (r *Reader) chooseLayout(format Format, headings []line) (err error) {
	var known bool
	if format == "" {
		if r.layout, err = detect(headings, r.sample); err != nil {
			return err
		}
	} else if r.layout, known = layoutOf(format); !known {
		return fmt.Errorf("unknown trace format %q", format)
	}
	for _, h := range headings {
		if err := r.layout.checkHeading(h); err != nil {
			return err
		}
		if !r.layout.isHeader(h) {
			r.headingNotes = append(r.headingNotes, fmt.Sprintf("Line %d, %s, was taken for a heading.", h.number, excerpt(h.text)))
		}
	}
	r.parse = r.layout.newParser(r.sample)
	return nil
}

// format returns the format that is being read.
func (r *Reader) format() Format { return r.layout.format }

// mount returns the settings of the mount that recorded the trace, or nil.
func (r *Reader) mount() *Mount {
	if r.native == nil {
		return nil
	}
	return r.native.mount
}

// notes returns, once Next has returned io.EOF, what a user should know about the trace.
func (r *Reader) notes() []string {
	if r.native != nil {
		return r.native.notes()
	}
	return r.headingNotes
}

// Next returns the next request, or io.EOF. A malformed line is an error that gives its number.
func (r *Reader) Next() (Request, error) {
	for {
		l, err := r.nextLine()
		if err != nil {
			return Request{}, err
		}
		if r.fields.split(l.text); len(r.fields.values) == 0 {
			continue
		}
		e, isRequest := r.parse(&r.fields)
		if e.Length > math.MaxInt64-BlockSize-e.Offset && (e.Op == blockcache.OpRead || e.Op == blockcache.OpWrite || e.Op == blockcache.OpWarm) {
			r.fields.fail(errors.New("the request ends beyond the limit of 8 EiB"))
		}
		if err := r.fields.err; err != nil {
			return Request{}, fmt.Errorf("line %d: %w (the %s format is: %s)", l.number, err, r.layout.format, r.layout.columns)
		}
		if !isRequest {
			continue
		}
		if !r.started {
			r.started, r.origin = true, e.at
		}
		// Traces merged from several CPUs or volumes are slightly out of order.
		r.now = max(r.now, time.Duration(e.at-r.origin))
		return Request{Event: e.Event, Time: r.now}, nil
	}
}

func (r *Reader) nextLine() (line, error) {
	if len(r.sample) == 0 {
		return r.lines.next()
	}
	l := r.sample[0]
	r.sample = r.sample[1:]
	return l, nil
}
