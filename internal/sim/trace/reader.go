package trace

import (
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
)

var errEmpty = errors.New("the trace is empty")

// source gives the entries of a text or a binary trace.
type source interface {
	// next returns io.EOF after the last entry.
	next() (entry, error)
	// notes returns, after that, what a user should know about the trace.
	notes() []string
}

// Reader streams the requests of a trace.
type Reader struct {
	source
	format Format
	mount  *Mount // the settings of the mount that recorded the trace, or nil

	started bool
	origin  timestamp
	now     time.Duration
}

// NewReader detects the compression, the text encoding and, unless format names it, the format.
// Any columns take the place of a header.
func NewReader(src io.Reader, format Format, columns ...string) (*Reader, error) {
	if err := CheckColumns(format, columns); err != nil {
		return nil, err
	}
	c, err := unpack(src)
	if err != nil {
		return nil, err
	}
	r, err := newReader(c, format, columns)
	if err != nil && c.member != "" {
		return nil, fmt.Errorf("%q, the first file in the tar archive: %w", c.member, err)
	}
	return r, err
}

// CheckColumns refuses columns for a format that has none to name.
func CheckColumns(format Format, columns []string) error {
	if l, _ := layoutOf(format); columns != nil && l.columns == nil && format != "" && format != tableFormat {
		return fmt.Errorf("the format %q has no columns to name; leave out --format or --columns", format)
	}
	return nil
}

func newReader(c content, format Format, columns []string) (*Reader, error) {
	if len(c.head) == 0 {
		return nil, errEmpty
	}
	l, found := recordLayoutOf(c.head)
	if found || format == oracleFormat || format == vscsiFormat {
		if columns != nil {
			format = tableFormat
		}
		records, err := newRecordSource(c, l, format)
		if err != nil {
			return nil, err
		}
		return &Reader{source: records, format: records.format}, nil
	}
	text, err := c.text()
	if err != nil {
		return nil, err
	}
	lines, err := newTextSource(text, format, columns)
	if err != nil {
		return nil, err
	}
	r := &Reader{source: lines, format: lines.format}
	if native, ok := lines.parser.(*nativeParser); ok {
		r.mount = native.mount
	}
	return r, nil
}

// Next returns the next request, or io.EOF. A malformed line or record is an error that gives its number.
func (r *Reader) Next() (Request, error) {
	e, err := r.next()
	if err != nil {
		return Request{}, err
	}
	if !r.started {
		r.started, r.origin = true, e.at
	}
	// Traces merged from several CPUs or volumes are slightly out of order.
	r.now = max(r.now, time.Duration(e.at-r.origin))
	return Request{Event: e.Event, Time: r.now}, nil
}

func (e entry) checkLimits() error {
	switch {
	case e.Op != blockcache.OpRead && e.Op != blockcache.OpWrite && e.Op != blockcache.OpWarm:
	case e.Length > maxRequestBytes:
		return fmt.Errorf("the size %d is %w of 1 GiB for one request", e.Length, errTooLarge)
	case e.Length > math.MaxInt64-BlockSize-e.Offset:
		return errors.New("the request ends beyond the limit of 8 EiB")
	}
	return nil
}
