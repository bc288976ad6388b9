package trace

import (
	"bufio"
	"errors"
	"fmt"
	"io"
)

// line is one line of text without its ending.
type line struct {
	number int
	text   []byte
}

// lineReader splits text at LF, CRLF and a lone CR.
type lineReader struct {
	scanner *bufio.Scanner
	src     io.Reader
	failed  bool // src returned an error, so its last line may be cut short
	number  int
}

func newLineReader(src io.Reader) *lineReader {
	r := &lineReader{src: src}
	r.scanner = bufio.NewScanner(r)
	r.scanner.Buffer(make([]byte, 2*maxLineBytes), 0)
	r.scanner.Split(r.split)
	return r
}

// Read feeds the scanner.
func (r *lineReader) Read(p []byte) (int, error) {
	n, err := r.src.Read(p)
	r.failed = err != nil && !errors.Is(err, io.EOF)
	return n, err
}

func (r *lineReader) split(data []byte, atEnd bool) (int, []byte, error) {
	for i, c := range data {
		switch {
		case c > '\r':
		case i > maxLineBytes:
			return 0, nil, bufio.ErrTooLong
		case c == '\n':
			return i + 1, data[:i], nil
		case c != '\r':
		case i+1 < len(data) && data[i+1] == '\n':
			return i + 2, data[:i], nil
		case i+1 < len(data) || atEnd:
			return i + 1, data[:i], nil
		default:
			return 0, nil, nil
		}
	}
	switch {
	case len(data) > maxLineBytes:
		return 0, nil, bufio.ErrTooLong
	case atEnd && len(data) > 0 && !r.failed:
		return len(data), data, nil
	}
	return 0, nil, nil
}

// next returns a line that is valid until the next call, or io.EOF.
func (r *lineReader) next() (line, error) {
	if r.scanner.Scan() {
		r.number++
		return line{r.number, r.scanner.Bytes()}, nil
	}
	switch err := r.scanner.Err(); {
	case err == nil:
		return line{}, io.EOF
	case errors.Is(err, bufio.ErrTooLong):
		return line{}, fmt.Errorf("line %d is longer than the limit of %d bytes", r.number+1, maxLineBytes)
	default:
		return line{}, err
	}
}
