package trace

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// sniffBytes covers every signature below; tar's lies furthest in.
const sniffBytes = 512

// decode turns a file as it was saved into UTF-8 text.
func decode(src io.Reader) (io.Reader, error) {
	plain, err := decompress(bufio.NewReaderSize(src, 64<<10))
	if err != nil {
		return nil, err
	}
	head, text, err := sniff(plain)
	if err != nil {
		return nil, err
	}
	if err := refuseBinary(head); err != nil {
		return nil, err
	}
	if enc := encodingOf(head); enc != nil {
		return enc.NewDecoder().Reader(text), nil
	}
	if bytes.IndexByte(head, 0) >= 0 {
		return nil, errors.New("the file holds binary data, not a text trace")
	}
	return text, nil
}

// sniff returns the first bytes of src, and a reader that starts with them again.
func sniff(src io.Reader) ([]byte, io.Reader, error) {
	head, err := io.ReadAll(io.LimitReader(src, sniffBytes))
	if err != nil {
		return nil, nil, err
	}
	if len(head) < sniffBytes {
		return head, bytes.NewReader(head), nil
	}
	return head, io.MultiReader(bytes.NewReader(head), src), nil
}

func decompress(src io.Reader) (io.Reader, error) {
	head, src, err := sniff(src)
	if err != nil {
		return nil, err
	}
	var a archive
	switch {
	case startsWith(head, "\x1f\x8b"):
		a.kind = "gzip"
		a.Reader, err = gzip.NewReader(src)
	case startsWith(head, "\x28\xb5\x2f\xfd"), startsWith(head, "\x50\x2a\x4d\x18"):
		a.kind = "zstd"
		// With a concurrency of 1 the decoder starts no goroutine, and needs no Close.
		a.Reader, err = zstd.NewReader(src, zstd.WithDecoderConcurrency(1))
	case startsWith(head, "\xfd7zXZ"):
		a.kind = "xz"
		tail := &xzTail{Reader: src}
		a.Reader, err = xz.NewReader(bufio.NewReader(tail))
		a.complete = tail.isFooter
	case startsWith(head, "BZh"):
		a.kind = "bzip2"
		a.Reader = bzip2.NewReader(src)
	default:
		return src, nil
	}
	if err != nil {
		return nil, a.explain(err)
	}
	return a, nil
}

// archive names the compression in a decompressor's errors.
type archive struct {
	io.Reader
	kind     string
	complete func() bool // nil if the decompressor notices every truncation
}

func (a archive) Read(p []byte) (int, error) {
	n, err := a.Reader.Read(p)
	if err == nil || errors.Is(err, io.EOF) && (a.complete == nil || a.complete()) {
		return n, err
	}
	return n, a.explain(err)
}

func (a archive) explain(err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) {
		return fmt.Errorf("the %s archive is truncated; copy or download it again", a.kind)
	}
	return fmt.Errorf("the %s archive is damaged or truncated: %w", a.kind, err)
}

// xzTail remembers how its input ends, because the xz decoder takes an input
// that stops between two blocks for a whole one.
type xzTail struct {
	io.Reader
	last [2]byte
}

func (t *xzTail) Read(p []byte) (int, error) {
	n, err := t.Reader.Read(p)
	data := bytes.TrimRight(p[:n], "\x00") // padding may follow a stream
	for _, c := range data[max(0, len(data)-2):] {
		t.last = [2]byte{t.last[1], c}
	}
	return n, err
}

func (t *xzTail) isFooter() bool { return t.last == [2]byte{'Y', 'Z'} }

func refuseBinary(head []byte) error {
	const tarMagicAt = 257
	switch {
	case startsWith(head, "PK\x03\x04"):
		return errors.New("the file is a zip archive or a spreadsheet; unpack it, or save it as CSV")
	case len(head) > tarMagicAt && startsWith(head[tarMagicAt:], "ustar"):
		return errors.New("the file is a tar archive; unpack it and name one trace")
	case startsWith(head, "\x07\x74\x61\x65"), startsWith(head, "\x65\x61\x74\x07"):
		return errors.New("the file is binary blktrace output; pipe it through blkparse")
	}
	return nil
}

// encodingOf returns nil for text that needs no decoding. A trace starts with
// ASCII, so zero bytes give away UTF-16 that has no byte-order mark.
func encodingOf(head []byte) encoding.Encoding {
	switch {
	case startsWith(head, "\xef\xbb\xbf"):
		return unicode.UTF8BOM
	case startsWith(head, "\xff\xfe\x00\x00"), startsWith(head, "\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.LittleEndian, utf32.ExpectBOM)
	case startsWith(head, "\xff\xfe"), startsWith(head, "\xfe\xff"):
		return unicode.UTF16(unicode.LittleEndian, unicode.ExpectBOM)
	case len(head) < 4:
		return nil
	case head[0] != 0 && head[1] == 0 && head[2] != 0 && head[3] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case head[0] == 0 && head[1] != 0 && head[2] == 0 && head[3] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

func startsWith(b []byte, prefix string) bool { return bytes.HasPrefix(b, []byte(prefix)) }
