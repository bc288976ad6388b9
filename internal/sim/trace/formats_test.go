package trace

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
)

// mustRead returns the requests and the notes of a trace, which must be detected as format.
func mustRead(t *testing.T, format Format, text string) ([]Request, string) {
	t.Helper()
	r, got, err := readAll(strings.NewReader(text), "")
	require.NoError(t, err, text)
	require.Equal(t, format, r.format, text)
	return got, strings.Join(r.notes(), " ")
}

func TestDiskSimsFlagsAreAHexadecimalMask(t *testing.T) {
	for flags, want := range map[string]blockcache.Op{"3": read, "2": write, "10": write, "b": read, "1A": write, "0x101": read, "40000001": read} {
		got, notes := mustRead(t, "disksim", "1.5 0 8 8 "+flags+"\n")
		assert.Equal(t, want, got[0].Op, flags)
		assert.Contains(t, notes, "hexadecimal flags")
	}
}

func TestFiveNumbersAreToldApart(t *testing.T) {
	for text, format := range map[string]Format{
		"1538323200,100,16,0,1\n":            "tencent", // which is disksim with no sectors
		"1538323200,100,16,1,1063\n":         "tencent",
		"1538323200 1 100 16 0\n":            "disksim",
		"15 1 100 1 0\n":                     "disksim",
		"1,5633898,28,512,42932745\n":        "cloudphysics",
		"1538323200,100,16,0,3\n5,1,1,1,1\n": "tencent",
	} {
		mustRead(t, format, text)
	}
	_, notes := mustRead(t, "disksim", "15 1 100 8 0\n")
	assert.Contains(t, notes, "read as nanoseconds")
}

func TestFioRunsFollowEachOther(t *testing.T) {
	got, notes := mustRead(t, fioFormat, "fio version 2 iolog\n/a add\n/a open\n/a read 0 512\n/a wait 500 0\n/b write 512 512\n/a wait 250 0\n/a sync 0 0\n"+
		"fio version 3 iolog\n10 /b read 0 512\n")
	assert.Equal(t, []Request{
		request(read, 0, 1, 0, 512), request(write, 500*time.Microsecond, 2, 512, 512),
		request(blockcache.OpBarrier, 750*time.Microsecond, 1, 0, 0), request(read, 760*time.Microsecond, 2, 0, 512),
	}, got)
	assert.Contains(t, notes, "2 runs")

	_, _, err := readAll(strings.NewReader("10 /b read 0 512\n"), fioFormat)
	assert.ErrorContains(t, err, `line 1: no "fio version 2 iolog"`)
}

// blkEvents writes each of the actions for n requests.
func blkEvents(n int, actions ...string) string {
	var text strings.Builder
	for i := range n {
		for _, action := range actions {
			fmt.Fprintf(&text, "  8,0    0 %8d %5d.000000000    77  %s   R %d + 8 (    1200) [0]\n", i, i, action, 8*i)
		}
	}
	return text.String()
}

func TestBlkparseCountsARequestAtItsEarliestStage(t *testing.T) {
	const flush = "8,0 0 1 0.0 0 C WS 0 [0]\n8,0 0 1 0.0 0 D FN (  12) [kworker]\n8,0 0 1 0.0 0 C R (12 00 ..) [0]\n"
	for _, c := range []struct {
		text     string
		requests int
		note     string
	}{
		{blkEvents(3, "C") + blkEvents(5, "Q", "G", "I", "D", "C"), 5, ""},
		{blkEvents(3, "C") + blkEvents(5, "D", "C"), 5, "5 requests were counted when they were issued (D)"},
		{flush + blkEvents(5, "C"), 5, "5 requests were counted when they were completed (C)"},
		{blkEvents(300, "C") + blkEvents(5, "Q", "D", "C"), 305, "300 requests were counted when they were completed (C)"},
	} {
		got, notes := mustRead(t, blkparseFormat, c.text)
		assert.Len(t, got, c.requests)
		assert.Contains(t, notes, c.note)
		assert.Equal(t, c.note == "", notes == "")
	}
}

func TestBlkparseTotalsAreSkippedWhateverTheProcessIsCalled(t *testing.T) {
	for _, opening := range []string{"Media Worker (77)", "7z (77)", "3 x (77, ...)", "(sd-pam) (77)", "=== sda ==="} {
		totals := opening + "\n Reads Queued:           2,        8KiB\t Writes Queued:           0,        0KiB\n"
		got, notes := mustRead(t, blkparseFormat, "Input file sda.blktrace.0 added\n"+blkEvents(2, "Q")+totals+totals)
		assert.Len(t, got, 2, opening)
		assert.Empty(t, notes)
	}
}
