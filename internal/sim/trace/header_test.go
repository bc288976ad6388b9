package trace

import (
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

var headerCases = map[string]struct {
	text    string
	given   Format
	columns string
	want    []Request
	note    string // a part of the notes; empty if there are none
}{
	"the offset before the size": {
		text: "version,timestamp,op,offset,size\n1,5,28,800008,4096\n",
		want: []Request{request(read, 0, 1, 800008*512, 4096)},
		note: `"offset" as the offset in sectors (assumed), "size" as the size in bytes (assumed); "version" not at all`,
	},
	"names with blanks and units, and cells with blanks and commas": {
		text: "Time (ms),Who,Start LBA,I/O Size (KB),R/W,Remark\n1,Web Content,3,4,Write,\"a, \"\"b\"\", c\"\n3,\"x,y\",9,8,Read,\n",
		want: []Request{request(write, 0, 1, 1536, 4096), request(read, 2*time.Millisecond, 1, 4608, 8192)},
		note: `"Who", "Remark" not at all`,
	},
	"a comment over aligned columns": {
		text: "# time [us]  size [sectors]  offset [bytes]  is_write\n  10  8  512  1\n  12  1  0  0\n",
		want: []Request{request(write, 0, 1, 512, 4096), request(read, 2000, 1, 0, 512)},
		note: "in microseconds",
	},
	"rows that are mostly words, and an index from pandas": {
		text: ",path,user,kind,offset,size\n0,/a,me,read,0,1000\n1,/A,me,flush,,\n2,/A,me,write,7,1000\n",
		want: []Request{request(read, 0, 1, 0, 1000), request(write, 0, 1<<32|1, 7, 1000)},
		note: "left out: 1.",
	},
	"dates": {
		text: "time,offset,size\n2024-03-01 12:00:00.5,0,512\n2024-03-01T13:00:01+01:00,512,512\n",
		want: []Request{request(read, 0, 1, 0, 512), request(read, time.Second/2, 1, 512, 512)},
		note: "every request was taken for a read",
	},
	"a Unix time in milliseconds": {
		text: "ts,block\n1700000000000,3\n1700000000250,4\n",
		want: []Request{request(read, 0, 1, 3*4096, 4096), request(read, time.Second/4, 1, 4*4096, 4096)},
		note: "in milliseconds (assumed)",
	},
	"a type that is not the operation": {
		text: "type,op,offset,size\ndata,W,0,512\n",
		want: []Request{request(write, 0, 1, 0, 512)},
		note: `"type" not at all`,
	},
	"unknown names in a format's order": {
		text: "time,dev,wo,wieviel,art\n1.5,0,8,8,1\n",
		want: []Request{request(read, 0, 1, 4096, 4096)},
		note: `The numbers under "art" were read as in the disksim format`,
	},
	"disksim's order in bytes": {
		text: "time device offset size op\n1.5 0 8192 4096 0\n",
		want: []Request{request(write, 0, 1, 8192, 4096)},
		note: "in bytes (assumed)",
	},
	"the format supplies what the names leave open": {
		text: "op,size,offset\n0,512,1024\n1,8,8\n", given: "tencent",
		want: []Request{request(read, 0, 1, 1024*512, 512*512), request(write, 0, 1, 4096, 4096)},
	},
	"joined files, and a command without a response": {
		text: "Timestamp,Response,IOType,LUN,Offset,Size\n1.0,,,0,0,512\n2.0,0.1,R,0,0,512\n\ufeffTimestamp,Response,IOType,LUN,Offset,Size\r\n3.0,0.1,W,1,0,512\n",
		want: []Request{request(read, 0, 1, 0, 512), request(write, time.Second, 2, 0, 512)},
		note: "left out: 1.",
	},
	"a published name over other times": {
		text: "device_id,opcode,offset,length,timestamp\n0,R,0,512,1577808000\n",
		want: []Request{request(read, 0, 1, 0, 512)},
		note: "Warning: the times were read as microseconds, but look like dates in seconds",
	},
	"a header over blkparse's default output": {
		text: "dev cpu seq time pid action rwbs sector + size process\n8,0 0 1 0.1 7 Q R 8 + 8 [a]\n8,0 0 2 0.2 7 C R 8 + 8 [0]\n",
		want: []Request{request(read, 0, 9<<32|1, 4096, 4096)},
		note: "taken for a heading",
	},
	"blkparse with a format of its own": {
		text:    "0.1 C R 0 4096 dd\n0.2 Q WS 8 4096 Web Content\n0.3 P N 0 0 dd\n0.3 Q FWS 0 0 dd\n0.4 D WS 8 4096 dd\n0.7 Q RA 16 512 dd\nCPU0 (sda):\n Reads Queued: 1, 4KiB\n",
		columns: "seconds,action,rwbs,sector,bytes,process",
		want:    []Request{request(write, 0, 1, 4096, 4096), request(read, time.Second/2, 1, 8192, 512)},
		note:    `"action" as the action`,
	},
	"a title with as many words as there are columns": {
		text: "Block trace of one disk\n1.5 0 8 8 1\n",
		want: []Request{request(read, 0, 1, 4096, 4096)},
		note: "taken for a heading",
	},
	"the user's names in place of the file's": {
		text: "offset,size\n8,1\n", columns: "size_sectors,offset_pages",
		want: []Request{request(read, 0, 1, 4096, 4096)},
		note: `Line 1, "offset,size", was taken for a heading`,
	},
}

func TestAHeaderDecidesWhatTheColumnsMean(t *testing.T) {
	for name, c := range headerCases {
		columns, _ := ParseColumns(c.columns) // none, if the list is empty
		r, got, err := readAll(strings.NewReader(c.text), c.given, columns...)
		require.NoError(t, err, name)
		assert.Equal(t, c.want, got, name)
		if c.note == "" {
			assert.Empty(t, r.notes(), name)
		}
		assert.Contains(t, strings.Join(r.notes(), " "), c.note, name)
	}
}

func TestColumnsMayComeInAnyOrderAmongOthers(t *testing.T) {
	rows := map[Format]string{
		"msr":          "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n10,hm,0,Write,512,2048,3\n25,web,1,Read,1024,512,9",
		"spc":          "ASU,LBA,Size,Opcode,Timestamp\n0,9,4096,w,0.25\n2,8,512,R,1.75",
		"fiu":          "ns,pid,process,sector,sectors,op,major,minor,md5\n10,1,dd,16,8,W,6,0,2c\n17,1,dd,8,16,R,6,1,88",
		"disksim":      "time,devno,blkno,bcount,flags\n2.5,4,100,16,0\n3.5,3,8,8,1",
		"cloudphysics": "version,time,op,size,lbn\n1,5,2a,512,9\n1,7,28,8192,3",
		"alibaba":      "device_id,opcode,offset,length,timestamp\n3,W,8192,4096,626\n0,R,512,1024,1626",
		"tencent":      "Timestamp,Offset,Size,IOType,VolumeID\n10,100,16,1,7\n12,8,8,0,0",
		"systor":       "Timestamp,Response,IOType,LUN,Offset,Size\n1.5,0.1,W,4,8192,512\n2.5,0.2,R,0,0,4096",
		"arc":          "start,count,ignored,seq\n27,8,0,0\n3,1,0,1",
	}
	rapid.Check(t, func(t *rapid.T) {
		for _, l := range layouts {
			text, ok := rows[l.format]
			if !ok {
				continue
			}
			_, body, _ := strings.Cut(text, "\n")
			_, want, err := readAll(strings.NewReader(body), l.format)
			require.NoError(t, err)

			places := make([]int, len(l.columns)+2)
			for i := range places {
				places[i] = i
			}
			places = rapid.Permutation(places).Draw(t, "order")
			delimiter := rapid.SampledFrom([]string{",", ";", "\t", " | "}).Draw(t, "delimiter")
			var shuffled strings.Builder
			for i, row := range strings.Split(text, "\n") {
				cells := append(strings.Split(row, ","), [][]string{{"Queue depth", "remark"}, {"4", "two words"}, {"7", ""}}[i]...)
				var out []string
				for _, at := range places {
					out = append(out, cells[at])
				}
				shuffled.WriteString(strings.Join(out, delimiter) + "\n")
			}
			r, got, err := readAll(strings.NewReader(shuffled.String()), "")
			require.NoError(t, err, shuffled.String())
			require.Equal(t, l.format, r.format, shuffled.String())
			if l.format == "fiu" { // whichever of major and minor comes first is the upper half of the volume
				for i := range got {
					got[i].File = want[i].File
				}
			}
			require.Equal(t, want, got, shuffled.String())
		}
	})
}

func TestAHeaderThatLeavesDoubtIsRefused(t *testing.T) {
	for text, want := range map[string]string{
		"offset,lba,size\n512,1,512\n":         `line 1: both "offset" and "lba" could be the offset`,
		"op,offset,size\n1,0,512\n":            `the numbers under "op" do not say which is a read`,
		"time,op,lba\n1,R,8\n":                 "no column is the size",
		"time,op,size\n1,R,8\n":                "no column is the offset",
		"op,offset,size\nR,0,512\nR,0,1,024\n": "line 3: too many fields: 4 for 3",
		"time,user,op,offset,size,note\n#REF!,me,R,0,512,a\n1,me,R,0,512,a\n": `line 2: the column "time" is "#REF!"`,
		"op,offset,size,note\nR,0,512,\"a\nb\"\n":                             "line 2: a quote is not closed",
		"op,offset,size\nR,0,512\nR,0\n":                                      "line 3: too few fields",
		"op,offset,size\nR,0,512\nerase,0,512\n":                              `line 3: the operation is "erase"`,
		"op,offset,size\nR,0,512\nop,size,offset\n":                           `line 3: the operation is "op"`,
		"op,offset,size\nR,0,512\nR,x,512\n":                                  `line 3: the column "offset" is "x"`,
	} {
		_, _, err := readAll(strings.NewReader(text), "")
		assert.ErrorContains(t, err, want, text)
	}
	_, _, err := readAll(strings.NewReader("only words\n"), "", "offset", "size")
	assert.ErrorContains(t, err, "holds no requests")
}

func TestDoubtfulUnitsGetAWarningWhoseAdviceWorks(t *testing.T) {
	advice := regexp.MustCompile(`^Warning: .* --format (\w+) --columns "(.*)"`)
	for text, want := range map[string]Request{
		"1.5 0 8192 4096 1\n":            request(read, 0, 1, 8192, 4096),
		"1538323200,8192,4096,0,1063\n":  request(read, 0, 1064, 8192, 4096),
		"0,8192,4096,w,0.1\n":            request(write, 0, 1, 8192, 4096),
		"0,R,9,8,1577808000000626\n":     request(read, 0, 1, 4608, 4096),
		"10,hm,0,Write,9,4096,3\n":       request(write, 0, 1, 4608, 4096),
		"op,lba,bytes\nW,8192,4096\n":    request(write, 0, 1, 8192, 4096),
		"1 1 dd 9 4096 W 0 0 88b93b62\n": request(write, 0, 1<<32|1, 4608, 4096),
	} {
		r, _, err := readAll(strings.NewReader(text), "")
		require.NoError(t, err)
		match := advice.FindStringSubmatch(strings.Join(r.notes(), "\n"))
		require.NotNil(t, match, text)

		r, got, err := readAll(strings.NewReader(text), Format(match[1]), strings.Split(match[2], ",")...)
		require.NoError(t, err, match[0])
		assert.Equal(t, []Request{want}, got, match[0])
		assert.False(t, slices.ContainsFunc(r.notes(), advice.MatchString), text)
	}
}

func TestOneOddSectorLateInTheTraceEndsTheDoubt(t *testing.T) {
	r, _, err := readAll(strings.NewReader(strings.Repeat("1.5 0 2048 2048 1\n", 2*sampleLines)+"2.5 0 9 8 1\n"), "")
	require.NoError(t, err)
	assert.Empty(t, r.notes())
}
