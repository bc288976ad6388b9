package trace

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/policy"
)

// The binary formats of libCacheSim are little-endian records with no header.
// Each field is drawn with its length in bytes.
//
//	oracleGeneral  seconds:4 object:8 bytes:4 next-access:8
//	vscsi 1        serial:4 bytes:4 segments:4 opcode:2 version:2 sector:8 µs:8
//	vscsi 2        opcode:2 version:2 serial:4 bytes:4 segments:4 sector:8 µs:8 latency:8
const (
	oracleFormat Format = "oracleGeneral"
	vscsiFormat  Format = "vscsi"
)

var littleEndian = binary.LittleEndian

type recordLayout struct {
	format Format
	size   int
	// plausible tells a record, the nth from 0, from other bytes.
	plausible func(record []byte, n int) bool
	// decode gives a length of 0 to a record that reads and writes nothing.
	decode func(record []byte) (entry, error)
	note   string
}

var oracleLayout = recordLayout{
	format: oracleFormat, size: 24, plausible: isOracleRecord, decode: decodeOracle,
	note: "An oracleGeneral trace names objects, not addresses: every request reads a whole object, and no two objects share a block.",
}

var recordLayouts = []recordLayout{
	vscsi{version: 1, opcodeAt: 12, lengthAt: 4}.layout(32),
	vscsi{version: 2, opcodeAt: 0, lengthAt: 8}.layout(40),
	oracleLayout,
}

// recordLayoutOf finds the layout in which all whole records of head are plausible.
func recordLayoutOf(head []byte) (recordLayout, bool) {
	for _, l := range recordLayouts {
		fits := len(head) >= l.size && !isUTF32(head)
		for n := 0; fits && n < len(head)/l.size; n++ {
			fits = l.plausible(head[n*l.size:][:l.size], n)
		}
		if fits {
			return l, true
		}
	}
	return recordLayout{}, false
}

// isOracleRecord goes by the next access, which is a later request or a mark for never.
func isOracleRecord(record []byte, n int) bool {
	const mostRequests = 1 << 40
	next := int64(littleEndian.Uint64(record[16:]))
	return next == -1 || next == math.MaxInt64 || int64(n) < next && next < mostRequests
}

// decodeOracle gives each object the room of the longest request, so that none overlap and no table of them is kept.
func decodeOracle(record []byte) (e entry, err error) {
	object := littleEndian.Uint64(record[4:])
	e.at = timestamp(littleEndian.Uint32(record)) * timestamp(time.Second)
	e.Op, e.File = blockcache.OpRead, policy.FileID(object>>32)+1
	e.Offset, e.Length = int64(object&math.MaxUint32)*maxRequestBytes, int64(littleEndian.Uint32(record[12:]))
	return e, nil
}

// vscsi is a version of the records of VMware's vscsiStats.
type vscsi struct {
	version            byte
	opcodeAt, lengthAt int
}

func (v vscsi) layout(size int) recordLayout {
	return recordLayout{format: vscsiFormat, size: size, plausible: v.plausible, decode: v.decode}
}

// plausible wants an opcode of one byte, and the version in the upper byte of its field.
func (v vscsi) plausible(record []byte, _ int) bool {
	return record[v.opcodeAt+1] == 0 && record[v.opcodeAt+3] == v.version
}

func (v vscsi) decode(record []byte) (e entry, err error) {
	if !v.plausible(record, 0) {
		return e, fmt.Errorf("it is not of version %d as the first is, so the file is damaged", v.version)
	}
	op, ok := scsiOp(uint64(record[v.opcodeAt]))
	if !ok {
		return e, nil
	}
	sector := littleEndian.Uint64(record[16:])
	if sector > math.MaxInt64/sectorSize {
		return e, fmt.Errorf("the sector %d is %w of 8 EiB", sector, errTooLarge)
	}
	e.at = timestamp(littleEndian.Uint64(record[24:])) * timestamp(time.Microsecond)
	e.Op, e.File = op, 1
	e.Offset, e.Length = int64(sector)*sectorSize, int64(littleEndian.Uint32(record[v.lengthAt:]))
	return e, nil
}

// recordSource reads a binary trace.
type recordSource struct {
	recordLayout
	src           *bufio.Reader
	record        []byte
	read, leftOut uint64
}

// newRecordSource reconciles the layout that was detected, if any, with the format that was asked for.
func newRecordSource(c content, l recordLayout, format Format) (*recordSource, error) {
	switch {
	case l.format == "" && format == oracleFormat && bytes.IndexByte(c.head, 0) >= 0:
		// A converter may have left out the next accesses, by which the format is recognised.
		l = oracleLayout
	case l.format == "":
		return nil, fmt.Errorf("the file does not start with %s records; leave out --format", format)
	case format != "" && format != l.format:
		return nil, fmt.Errorf("the file is a binary %s trace; leave out --format and --columns", l.format)
	}
	return &recordSource{recordLayout: l, src: bufio.NewReaderSize(c, 64<<10), record: make([]byte, l.size)}, nil
}

func (s *recordSource) next() (entry, error) {
	for {
		n, err := io.ReadFull(s.src, s.record)
		if errors.Is(err, io.ErrUnexpectedEOF) {
			return entry{}, fmt.Errorf("the %s trace is truncated: record %d has %d of its %d bytes; copy it again, or cut it at a whole record",
				s.format, s.read+1, n, s.size)
		} else if err != nil {
			return entry{}, err
		}
		s.read++
		e, err := s.decode(s.record)
		if err == nil {
			err = e.checkLimits()
		}
		if err != nil {
			return entry{}, fmt.Errorf("record %d of the %s trace: %w", s.read, s.format, err)
		}
		if e.Length > 0 {
			return e, nil
		}
		s.leftOut++
	}
}

func (s *recordSource) notes() (notes []string) {
	if s.note != "" {
		notes = append(notes, s.note)
	}
	if s.leftOut > 0 {
		notes = append(notes, fmt.Sprintf("Records that read and write nothing were left out: %d.", s.leftOut))
	}
	return notes
}
