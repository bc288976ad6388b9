package trace

import (
	"errors"
	"io"
	"regexp"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/policy"
)

func request(op blockcache.Op, at time.Duration, file policy.FileID, offset, length int64) Request {
	return Request{Event: blockcache.Event{Op: op, File: file, Offset: offset, Length: length}, Time: at}
}

const (
	read  = blockcache.OpRead
	write = blockcache.OpWrite
)

var samples = map[Format]struct {
	text string
	want []Request
}{
	"msr": {
		"128166385295514663,hm,0,Write,9056014336,2048,2833\n128166385295514664,web,0,Read,512,4096,17\n128166385295514665,hm,1,Read,0,512,9\n",
		[]Request{request(write, 0, 1, 9056014336, 2048), request(read, 100, 1<<32|1, 512, 4096), request(read, 200, 2, 0, 512)},
	},
	"spc": {
		"0,303574,4096,w,0.25\n2,8,512,R,1.75,extra,1\n",
		[]Request{request(write, 0, 1, 303574*512, 4096), request(read, 1500*time.Millisecond, 3, 4096, 512)},
	},
	"fiu": {
		"1000 4257 nfsd 16 8 W 6 0 2c4787c7671c2f638777c4ab72859ce1\n1700 1 Web Content 8 16 R 6 1 88b93b628d84082186026d9da044f173\n",
		[]Request{request(write, 0, 7<<32|1, 8192, 4096), request(read, 700, 7<<32|2, 4096, 8192)},
	},
	"disksim": {
		"2 4 100 16 0\n3.5 3 8 8 1\n",
		[]Request{request(write, 0, 5, 51200, 8192), request(read, 1500*time.Microsecond, 4, 4096, 4096)},
	},
	"cloudphysics": {
		"version,time,op,size,lbn\n1,5633898,2a,512,9\n1,5633900,28,8192,3\n",
		[]Request{request(write, 0, 1, 4608, 512), request(read, 2*time.Second, 1, 1536, 8192)},
	},
	"blkparse": {
		`  8,16   0        1     0.000000000  4020  Q   R 8 + 8 [java]
  8,16   0        2     0.000001581  4020  G   R 8 + 8 [java]
  8,16   0        3     0.000003650  4020  U   N [java] 1
  8,16   0        0     0.000003700     0  m   N cfq4020 insert_request
  8,16   1        4     0.000004000   301  Q FWS [jbd2/sdb1-8]
  8,16   1        5     0.000005000   301  Q   D 64 + 2048 [fstrim]
  8,16   1        6     0.000006000   301  Q   R 36 (12 00 00 00 24 00 ..) [smartd]
  8,16   1        7     0.500000000   301  Q WFS 24 + 16 [Web Content]
CPU0 (8,16):
 Reads Queued:           1,        4KiB  Writes Queued:           0,        0KiB

Throughput (R/W): 8KiB/s / 16KiB/s
`,
		[]Request{request(read, 0, 9<<32|17, 4096, 4096), request(write, time.Second/2, 9<<32|17, 12288, 8192)},
	},
	"alibaba": {
		"3,W,8192,4096,1577808000000626\n0,R,512,1024,1577808000001626\n",
		[]Request{request(write, 0, 4, 8192, 4096), request(read, time.Millisecond, 1, 512, 1024)},
	},
	"tencent": {
		"1538323200,100,16,1,1\n1538323202,8,8,0,0\n",
		[]Request{request(write, 0, 2, 51200, 8192), request(read, 2*time.Second, 1, 4096, 4096)},
	},
	"systor": {
		"Timestamp,Response,IOType,LUN,Offset,Size\n1456135200.013118000,0.000806000,W,4,8192,512\n1456135200.013119000,0.000200000,R,0,0,4096\n",
		[]Request{request(write, 0, 5, 8192, 512), request(read, time.Microsecond, 1, 0, 4096)},
	},
	"fio": {
		`fio version 3 iolog
20 /d/my file add
25 /d/my file open
30 /d/my file write 8192 512
31 /d/my file sync_file_range 8192 0
32 /d/my file datasync 8192 0
40 /d/my read read 0 4096
50 /d/my file trim 0 4294967296
60 /d/my file close
`,
		[]Request{
			request(write, 0, 1, 8192, 512), request(blockcache.OpBarrier, 2000, 1, 0, 0),
			request(read, 10_000, 2, 0, 4096), request(blockcache.OpDiscard, 20_000, 1, 0, 1<<32),
		},
	},
	"table": {
		"size_bytes,note,time_ms,op,offset_sectors\n512,x,1.5,write,8\n4096,y,2.5,read,3\n",
		[]Request{request(write, 0, 1, 4096, 512), request(read, time.Millisecond, 1, 1536, 4096)},
	},
	"arc":  {"230027 8 0 0\n3 1 0 1\n", []Request{request(read, 0, 1, 230027*4096, 8*4096), request(read, 0, 1, 3*4096, 4096)}},
	"lirs": {"*\n7\n*\n0\n", []Request{request(read, 0, 1, 7*4096, 4096), request(read, 0, 1, 0, 4096)}},
	"hybridfs": {
		"#hybridfs-trace 1\n100 write 7 0 8192 0\n150 dropped 3\n200 truncate 7 10 0 0\n300 end\n",
		[]Request{request(write, 0, 7, 0, 8192), request(blockcache.OpTruncate, 100, 7, 10, 0)},
	},
}

func readAll(src io.Reader, format Format, columns ...string) (*Reader, []Request, error) {
	r, err := NewReader(src, format, columns...)
	if err != nil {
		return nil, nil, err
	}
	var all []Request
	for {
		req, err := r.Next()
		if errors.Is(err, io.EOF) {
			return r, all, nil
		} else if err != nil {
			return r, all, err
		}
		all = append(all, req)
	}
}

func TestEveryFormatReadsTheSameHoweverItWasSaved(t *testing.T) {
	encode := func(enc encoding.Encoding) func(string) string {
		return func(text string) string {
			out, err := enc.NewEncoder().String(text)
			require.NoError(t, err)
			return out
		}
	}
	replace := func(pattern, with string) func(string) string {
		return func(text string) string { return regexp.MustCompile(pattern).ReplaceAllString(text, with) }
	}
	semicolons := func(text string) string { return replace(`[ ,]+`, ";")(replace(`(?m)^ +`, "")(text)) }
	saves := map[string]func(string) string{
		"clean":           func(text string) string { return text },
		"no last newline": strings.TrimSpace,
		"CRLF":            replace("\n", "\r\n"),
		"CR":              replace("\n", "\r"),
		"BOM":             encode(unicode.UTF8BOM),
		"UTF-16LE":        encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE":        encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"bare UTF-16LE":   encode(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"bare UTF-16BE":   encode(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
		"UTF-32":          encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"title":           replace(`^`, "Exported on 2024-03-01 at 12:00\n2024 storage survey\n\nTimestamp,Host,Type\n"),
		"blank lines":     replace("\n", "\n\n  \n,,,\n"),
		"upper case":      strings.ToUpper,
		"lower case":      strings.ToLower,
		"tabs":            replace(`[ ,]+`, "\t"),
		"semicolons":      semicolons,
		"decimal commas":  func(text string) string { return strings.ReplaceAll(semicolons(text), ".", ",") },
		"quotes":          replace(`[^ ,\n]+`, `"$0"`),
		"padded rows":     replace("\n", ",,\n"),
	}
	for format, sample := range samples {
		for name, save := range saves {
			for _, given := range []Format{"", format} {
				r, got, err := readAll(iotest.OneByteReader(strings.NewReader(save(sample.text))), given)
				require.NoError(t, err, "%s, %s", format, name)
				assert.Equal(t, format, r.format, name)
				assert.Equal(t, sample.want, got, "%s, %s", format, name)
			}
		}
	}
}

func TestBadInputNamesItsCause(t *testing.T) {
	const spc = "0,8,4096,r,0.1\n"
	for text, want := range map[string]string{
		"":                                                   "the trace is empty",
		"\xef\xbb\xbf\r\n \n":                                "the trace is empty",
		"hello\nworld\n":                                     "holds no requests",
		"0,8.0,4096,r,0.1\n":                                 `fits no known trace format; as spc, the sector is "8.0"`,
		"#REF!,8,4096,r,0.1\n" + spc:                         `line 1: the ASU is "#REF!"`,
		"0,some words here\n" + spc:                          "line 1: too few fields",
		"9.4E+08 0 8 8 1\n":                                  `as disksim, the time`,
		"100 4 800 16\n200 3 900 8\n":                        "not as arc traces do",
		"1,2,3\n":                                            "line 1, \"1,2,3\", fits no known trace format",
		"1,5,28,512,1\n":                                     "ambiguous: the lines fit disksim and cloudphysics; choose with --format",
		"\x00\x01\x02\x03\x04":                               "binary data",
		"PK\x03\x04....":                                     "zip archive",
		"\x07\x74\x61\x65....":                               "pipe it through blkparse",
		strings.Repeat("x", 257) + "ustar":                   "tar archive",
		spc + "\r\n0,8,4096,x,0.1\n":                         `line 3: the operation is "x", not r or w`,
		"0,oops,4096,r,0.1\n" + spc:                          `line 1: the sector is "oops"`,
		"oops,8,4096,r,0.1\n" + spc:                          `line 1: the ASU is "oops"`,
		"0,8\n" + spc:                                        "line 1: too few fields",
		"12x\n5\n":                                           `line 1: the block is "12x"`,
		spc + "0,,4096,r,0.1,7\n":                            "line 2: the sector is empty",
		spc + "0,-8,4096,r,0.1\n":                            `line 2: the sector is "-8"`,
		spc + "0,8,4096,r,NaN\n":                             `line 2: the time is "NaN"`,
		spc + "the end\n":                                    "line 2: too few fields",
		"1 2 0 0\n1 2 0 0 9\n1 2 0 0\n":                      "line 2: too many fields",
		"0,8,1073741825,r,0.1\n":                             "line 1: the size \"1073741825\" is beyond the limit of 1 GiB",
		"5 99999999999999999999999 0 0\n":                    "beyond the limit of 1 GiB",
		"0,18014398509481984,512,r,0\n":                      "line 1: the sector \"18014398509481984\" is beyond the limit",
		"0,18014398509481983,4096,r,0\n":                     "line 1: the request ends beyond the limit",
		spc + strings.Repeat("9", 1<<20):                     "line 2 is longer than the limit of 65536 bytes",
		"1,hm,0,Read,0,512,9\n1.28E+17,hm,0,Read,0,512,9\n":  `line 2: the time is "1.28E+17"`,
		"8,0 0 1 0.1 7 Q R 8 + 8 [a]\n8,0 0 2 0.2 7 Q R 8\n": "line 2: too few fields",
		"8,0 0 1 0.1 7 Q R 8 + 8 [a]\nbroken line\n":         "line 2: too few fields",
		"5 0 1 4096 800000\n":                                "not like the flags of a disksim trace; if it is one, say --format disksim",
		"100 4 0.5 1.5\n":                                    `as arc, the third field is "0.5"`,
		"0.0,R,0.0,4096.0,1600000000000000.0\n":              `as alibaba, the device is "0.0"`,
		"5,100,8,0,1063\n":                                   "or else name the columns with --columns",
		"1.5 0 8 8 1\n2.5 0 8 8 g\n":                         `line 2: the operation is "g", not a hexadecimal mask`,
		"1538323200,8,8,0,1063\n1538323200,8,8,2,1063\n":     `line 2: the operation is "2", not 0 or 1`,
		"fio version 4 iolog\n":                              `line 1: the version is "4", not 2 or 3`,
		"fio version 2 iolog\nf peek 0 512\n":                `line 2: the action is "peek"`,
		"fio version 3 iolog\n1 f read 0\n":                  "line 2: too few fields",
		"fio version 3 iolog\nf read 0 512\n":                `line 2: the time is "f"`,
		"#hybridfs-trace 2\n":                                `line 1: trace version "2" is unknown`,
		"#hybridfs-trace 1\n#policy best\n":                  `line 2: policy: unknown policy "best"`,
		"#hybridfs-trace 1\n#policy lru\n":                   "the header needs containers",
		"#hybridfs-trace 1\n1 peek 1 0 1 0\n":                `line 2: the operation is "peek"`,
		strings.Repeat("5 0 8 8 1\n", 300) + "6.5 0 8 8 1\n": "line 301: the time, in nanoseconds",
	} {
		_, _, err := readAll(strings.NewReader(text), "")
		assert.ErrorContains(t, err, want, "%.80q", text)
	}
}

func TestAnEndlessLineIsRefusedAtOnce(t *testing.T) {
	src := strings.NewReader(strings.Repeat("1", 4<<20))
	_, err := NewReader(src, "")
	require.ErrorContains(t, err, "longer than the limit")
	assert.Greater(t, src.Len(), 3<<20)
}

func TestAHeaderOrTheCallerSettlesAmbiguity(t *testing.T) {
	r, _, err := readAll(strings.NewReader("Version;Time;Op;Size;LBN\n1;5;28;512;1\n"), "")
	require.NoError(t, err)
	assert.Equal(t, Format("cloudphysics"), r.format)
	assert.Empty(t, r.notes())

	_, got, err := readAll(strings.NewReader("1,5,28,512,1\n"), "disksim")
	require.NoError(t, err)
	assert.Equal(t, []Request{request(read, 0, 6, 28*512, 512*512)}, got)
}

func TestASkippedHeadingIsReported(t *testing.T) {
	r, _, err := readAll(strings.NewReader("\nmy trace\n7\n"), "")
	require.NoError(t, err)
	assert.Equal(t, []string{`Line 2, "my trace", was taken for a heading.`}, r.notes())
}

func TestTimeNeverRunsBackwards(t *testing.T) {
	_, got, err := readAll(strings.NewReader("50 0 0 8 1\n40 0 0 8 1\n90 0 0 8 1\n70 0 0 8 1\n"), "")
	require.NoError(t, err)
	assert.Equal(t, []time.Duration{0, 0, 40, 40}, []time.Duration{got[0].Time, got[1].Time, got[2].Time, got[3].Time})
}

func TestParseFormat(t *testing.T) {
	for name, want := range map[string]Format{"auto": "", "MSR": "msr", "umass": "spc", "hybridfs": nativeFormat, "oraclegeneral": oracleFormat} {
		got, err := ParseFormat(name)
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}
	_, err := ParseFormat("csv")
	assert.ErrorContains(t, err, "the formats are msr, spc")
}

func FuzzReader(f *testing.F) {
	for format, sample := range samples {
		f.Add([]byte(sample.text), "", "")
		f.Add([]byte(sample.text), string(format), "")
	}
	for _, c := range headerCases {
		f.Add([]byte(c.text), string(c.given), c.columns)
	}
	for _, sample := range recordSamples() {
		f.Add(sample.data, "", "")
		f.Add(sample.data, string(sample.format), "")
	}
	for _, archive := range archives(f) {
		f.Add(archive, "", "")
	}
	f.Add(tarOf(f, "a.csv", samples["tencent"].text), "", "")
	f.Add((&Mount{}).appendHeader(nil), "", "")
	f.Fuzz(func(t *testing.T, data []byte, format, list string) {
		columns, _ := ParseColumns(list) // none, if they are refused
		r, got, err := readAll(strings.NewReader(string(data)), Format(format), columns...)
		if err == nil {
			require.NotContains(t, strings.Join(r.notes(), " "), "\n")
		} else {
			require.NotContains(t, err.Error(), "\n")
		}
		var now time.Duration
		for _, r := range got {
			require.GreaterOrEqual(t, min(r.Offset, r.Length, r.Offset+r.Length, int64(r.Time-now)), int64(0))
			require.True(t, !r.IsAccess() || r.Length <= maxRequestBytes)
			now = r.Time
		}
	})
}
