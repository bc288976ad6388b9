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

// content is a file without its compression and its archive.
type content struct {
	io.Reader
	head   []byte // the first bytes, which Reader still gives
	member string // its name in a tar archive, if it came from one
}

func unpack(src io.Reader) (c content, err error) {
	if c.head, c.Reader, err = sniff(bufio.NewReaderSize(src, 64<<10)); err != nil {
		return c, err
	}
	// Records have no signature, and their first bytes may happen to be a compressor's.
	// It takes a full head of them to outweigh one.
	if _, ok := recordLayoutOf(c.head); ok && len(c.head) == sniffBytes {
		return c, nil
	}
	plain, err := decompress(c.head, c.Reader)
	if err != nil {
		return c, err
	}
	if c.head, c.Reader, err = sniff(plain); err != nil || !isTar(c.head) {
		return c, err
	}
	member, err := openTar(c.Reader)
	if err != nil {
		return c, err
	}
	c.member = member.name
	c.head, c.Reader, err = sniff(member)
	return c, err
}

// text returns the content as UTF-8.
func (c content) text() (io.Reader, error) {
	if err := refuseBinary(c.head); err != nil {
		return nil, err
	}
	if enc := encodingOf(c.head); enc != nil {
		return enc.NewDecoder().Reader(c), nil
	}
	if bytes.IndexByte(c.head, 0) >= 0 {
		return nil, fmt.Errorf("the file holds binary data that looks like neither %s nor %s; if it is one, name it with --format", oracleFormat, vscsiFormat)
	}
	return c.Reader, nil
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

func decompress(head []byte, src io.Reader) (_ io.Reader, err error) {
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
	switch {
	case startsWith(head, "PK\x03\x04"):
		return errors.New("the file is a zip archive or a spreadsheet; unpack it, or save it as CSV")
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
	case isUTF32(head):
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

func isUTF32(head []byte) bool {
	return startsWith(head, "\xff\xfe\x00\x00") || startsWith(head, "\x00\x00\xfe\xff")
}

func startsWith(b []byte, prefix string) bool { return bytes.HasPrefix(b, []byte(prefix)) }
