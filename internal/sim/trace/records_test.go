package trace

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func pack(values ...any) (out []byte) {
	for _, v := range values {
		out, _ = binary.Append(out, binary.LittleEndian, v) // all have a fixed size
	}
	return out
}

func oracleRecord(seconds uint32, object uint64, size uint32, next int64) []byte {
	return pack(seconds, object, size, next)
}

func vscsi1(opcode uint16, size uint32, sector, micros uint64) []byte {
	return pack(uint32(1<<31), size, uint32(1), opcode, uint16(0x100), sector, micros)
}

func vscsi2(opcode uint16, size uint32, sector, micros uint64) []byte {
	return pack(opcode, uint16(0x200), uint32(1<<31), size, uint32(1), sector, micros, uint64(70))
}

type recordSample struct {
	format Format
	data   []byte
	want   []Request
}

// recordSamples each hold one record that is no request.
func recordSamples() []recordSample {
	all := []recordSample{{
		oracleFormat,
		slices.Concat(oracleRecord(7, 3, 100, 4), oracleRecord(7, 9, 0, -1), oracleRecord(8, math.MaxUint64, 8192, math.MaxInt64), oracleRecord(9, 3, 100, -1)),
		[]Request{request(read, 0, 1, 3<<30, 100), request(read, time.Second, 1<<32, math.MaxUint32<<30, 8192), request(read, 2*time.Second, 1, 3<<30, 100)},
	}}
	for _, record := range []func(uint16, uint32, uint64, uint64) []byte{vscsi1, vscsi2} {
		all = append(all, recordSample{
			vscsiFormat,
			slices.Concat(record(0x2a, 512, 9, 1000), record(0x12, 36, 0, 1001), record(0x88, 8192, 1<<33, 1002)),
			[]Request{request(write, 0, 1, 4608, 512), request(read, 2*time.Microsecond, 1, 1<<42, 8192)},
		})
	}
	return all
}

func TestBinaryTracesAreReadPlainOrCompressed(t *testing.T) {
	for _, sample := range recordSamples() {
		for _, data := range [][]byte{sample.data, gzipped(t, sample.data)} {
			for _, given := range []Format{"", sample.format} {
				r, got, err := readAll(iotest.OneByteReader(bytes.NewReader(data)), given)
				require.NoError(t, err, sample.format)
				assert.Equal(t, sample.format, r.format)
				assert.Equal(t, sample.want, got)
				assert.Contains(t, r.notes(), "Records that read and write nothing were left out: 1.")
			}
		}
	}
}

func TestAFirstTimeThatSpellsASignatureHidesNoRecords(t *testing.T) {
	for _, signature := range []string{"\x1f\x8b\x08\x00", "\xff\xfe\x01\x00", "a\x00b\x00", "PK\x03\x04"} {
		record := oracleRecord(binary.LittleEndian.Uint32([]byte(signature)), 1, 512, -1)
		_, got, err := readAll(bytes.NewReader(bytes.Repeat(record, 30)), "")
		require.NoError(t, err, "%q", signature)
		assert.Len(t, got, 30)
	}
}

func TestTheFormatReadsRecordsThatLackTheirNextAccess(t *testing.T) {
	data := oracleRecord(1, 2, 512, 0)
	_, _, err := readAll(bytes.NewReader(data), "")
	require.ErrorContains(t, err, "name it with --format")
	_, got, err := readAll(bytes.NewReader(data), oracleFormat)
	require.NoError(t, err)
	assert.Equal(t, []Request{request(read, 0, 1, 2<<30, 512)}, got)
}

func TestBadRecordsNameTheirCause(t *testing.T) {
	oracle, vscsi := oracleRecord(1, 1, 512, -1), bytes.Repeat(vscsi1(0x28, 512, 0, 0), 20)
	for want, c := range map[string]struct {
		given Format
		data  []byte
	}{
		"truncated: record 2 has 5 of its 24 bytes":          {"", slices.Concat(oracle, oracle[:5])},
		"the size 2147483648 is beyond the limit of 1 GiB":   {"", oracleRecord(1, 1, 1<<31, -1)},
		"record 21 of the vscsi trace: it is not of version": {"", slices.Concat(vscsi, []byte{0}, vscsi)},
		"the sector 1152921504606846976 is beyond the limit": {"", vscsi2(0x28, 512, 1<<60, 0)},
		"is a binary vscsi trace; leave out --format":        {oracleFormat, vscsi},
		"is a binary oracleGeneral trace":                    {"msr", oracle},
		"does not start with vscsi records":                  {vscsiFormat, []byte(samples["cloudphysics"].text)},
		"does not start with oracleGeneral records":          {oracleFormat, []byte(samples["cloudphysics"].text)},
	} {
		_, _, err := readAll(bytes.NewReader(c.data), c.given)
		assert.ErrorContains(t, err, want)
	}
}
