package report

import (
	"encoding/csv"
	"encoding/json"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/internal/control/stats"
	"github.com/hybridfs/hybridfs/internal/sim"
)

const blocksPerMiB = 256

// result has a cache of so many MiB, and writes so many GB a day.
func result(t *testing.T, policy string, mib int, hitRatio, gigabytes float64) sim.Result {
	t.Helper()
	sizes, err := sim.ParseSizes("", func(string) (int64, error) { return int64(mib) << 20, nil })
	require.NoError(t, err)
	return sim.Result{
		Policy: policy, Offline: policy == "c", WritePolicy: "through", Size: sizes[0],
		CacheBlocks: mib * blocksPerMiB, MountBytes: int64(mib+7) << 20, Containers: 3, ContainerBlocks: 512, Spare: 0.07,
		Accesses: 1000, HitRatio: &hitRatio, ReadHitRatio: &hitRatio, FlashWrites: 100,
		FlashWriteBytes: uint64(gigabytes * 1e9), FlashBytesPerDay: new(gigabytes * 1e9),
		Channels: []stats.Channel{{Operations: 5, BusySeconds: 0.5}, {Operations: 1200}}, EraseCounts: []uint32{2, 1, 3},
	}
}

func page(name string, results ...sim.Result) *Page {
	return &Page{EnduranceBytes: 600e12, Outcome: sim.Outcome{
		Trace:   sim.TraceInfo{Name: name, Format: "spc", Accesses: 1000, ReadAccesses: 500, UniqueBlocks: 1 << 20, Seconds: new(86400.0)},
		Results: results,
	}}
}

func html(t *testing.T, p *Page) string {
	t.Helper()
	var out strings.Builder
	require.NoError(t, HTML(&out, p))
	return out.String()
}

func TestTheAdviceIsTheKneeAndTheGentlestOfTheBestPolicies(t *testing.T) {
	p := page("day",
		result(t, "lru", 10, 0.30, 900), result(t, "larc", 10, 0.35, 90), result(t, "fifo", 10, 0.2, 9), result(t, "c", 10, 0.9, 1),
		result(t, "lru", 100, 0.60, 800), result(t, "larc", 100, 0.595, 400), result(t, "fifo", 100, 0.5, 8), result(t, "c", 100, 0.9, 1),
		result(t, "lru", 1000, 0.615, 70), result(t, "larc", 1000, 0.61, 70), result(t, "fifo", 1000, 0.6, 7), result(t, "c", 1000, 0.9, 1))
	p.Frontier = []sim.Result{p.Results[7]}
	p.MountFlags = []string{"--wear-budget 2"}
	text := html(t, p)
	for _, want := range []string{
		"<strong>larc</strong>", "<strong>100 MiB</strong>", "Gains flatten", "<strong>4.1 years</strong>", "would give 90.0%", "offline frontier",
		"hybridfs mount --cache /ssd/hybridfs --cache-size 107MiB --policy larc --write-policy through --wear-budget 2 BACKING MOUNTPOINT",
	} {
		assert.True(t, strings.Contains(text, want), want)
	}
	assert.Equal(t, 4, strings.Count(text, "<svg"))
	assert.Empty(t, regexp.MustCompile(`<script|<link|\bsrc=|\bhref=|url\(|@import|NaN|ZgotmplZ`).FindString(text))
}

func TestTheAdviceAdmitsWhatItCannotKnow(t *testing.T) {
	noClock := page("t", result(t, "lru", 10, 0.3, 2))
	noClock.Trace.Seconds, noClock.Results[0].FlashBytesPerDay = nil, nil
	short := page("t", result(t, "lru", 10, 0.3, 2))
	short.Trace.Seconds = new(600.0)
	for want, p := range map[string]*Page{
		"lasts 300,000 runs":           noClock,
		"these 10 minutes":             short,
		"Only this size was tried":     short,
		"still rise":                   page("t", result(t, "lru", 10, 0.3, 1), result(t, "lru", 20, 0.5, 1)),
		"hardly worth having":          page("t", result(t, "lru", 10, 0, 0), result(t, "lru", 20, 0.01, 1)),
		"holds every block":            page("t", result(t, "lru", 4096, 0.5, 1)),
		"cannot run an offline policy": page("t", result(t, "c", 10, 0.5, 1)),
	} {
		assert.True(t, strings.Contains(html(t, p), want), want)
	}
}

func TestAModelIsNoRivalOfTheAdvisedPolicy(t *testing.T) {
	model := result(t, "blike", 10, 0.3, 1)
	model.Model = true
	text := html(t, page("t", result(t, "lru", 10, 0.3, 2), model))
	assert.True(t, strings.Contains(text, "<strong>lru</strong>"))
	assert.False(t, strings.Contains(text, "it writes least"))
	assert.True(t, strings.Contains(html(t, page("t", model)), "or a model"))
}

func TestAFileNameStaysText(t *testing.T) {
	text := html(t, page(`</title><script>alert("x")</script>`, result(t, "lru", 10, 0.3, 1)))
	assert.False(t, strings.Contains(text, "<script"))
	assert.True(t, strings.Contains(text, "&lt;script&gt;"))

	for name, want := range map[string]string{
		`a,"b".csv`:   `a,"b".csv`,
		"=1+1":        "'=1+1",
		" @SUM(A1)":   "' @SUM(A1)",
		"-x":          "'-x",
		"007":         "'007",
		"a;=cmd":      "a;'=cmd",
		"a\n=1\xff":   `a\n=1\xff`,
		"\x1b[2Jname": `\x1b[2Jname`,
	} {
		o := page(name, result(t, "lru", 10, 0.3, 1)).Outcome
		var out, table strings.Builder
		require.NoError(t, CSV(&out, o))
		rows, err := csv.NewReader(strings.NewReader(out.String())).ReadAll()
		require.NoError(t, err)
		assert.Equal(t, want, rows[1][0])
		require.NoError(t, Table(&table, o))
		assert.NotContains(t, table.String(), "\x1b")
	}
}

func TestCSVHasTheFiguresOfJSON(t *testing.T) {
	o := page("t", result(t, "c-t:budget=9,buffer=2", 10, 0.25, 1)).Outcome
	var asCSV, asJSON strings.Builder
	require.NoError(t, CSV(&asCSV, o))
	require.NoError(t, JSON(&asJSON, o))
	rows, err := csv.NewReader(strings.NewReader(asCSV.String())).ReadAll()
	require.NoError(t, err)
	cells := map[string]string{}
	for i, name := range rows[0] {
		cells[name] = rows[1][i]
	}
	var decoded struct{ Results []map[string]json.RawMessage }
	require.NoError(t, json.Unmarshal([]byte(asJSON.String()), &decoded))
	delete(decoded.Results[0], "channels")
	for name, value := range decoded.Results[0] {
		require.Contains(t, cells, name)
		assert.Equal(t, strings.TrimPrefix(strings.Trim(string(value), `"`), "null"), cells[name], name)
	}
	assert.Equal(t, "0.25", cells["hit_ratio"])
	assert.Equal(t, "1200", cells["channel_1_operations"])
}

func TestTheTableSaysWhichGeometryWasUsed(t *testing.T) {
	var out strings.Builder
	require.NoError(t, Table(&out, page("t", result(t, "lru", 10, 0.25, 1), result(t, "arc", 10, 0.5, 1)).Outcome))
	assert.Regexp(t, `\nlru +10 MiB +25.00% +25.00% +100 `, out.String())
	assert.Contains(t, out.String(), "5 to 1,200")
	assert.Contains(t, out.String(), "10 MiB (2,560 blocks) on 3 containers of 2.0 MiB, 7.0% spare: lru, arc.")
}

func TestTheTablesFitEightyColumns(t *testing.T) {
	r := result(t, "pannier", 10, 0.25, 1)
	r.FlashWrites, r.CopyForwards, r.Erasures, r.BackingReads = 123_456_789, 123_456_789, 1_234_567, 123_456_789
	var out strings.Builder
	require.NoError(t, Table(&out, page("t", r).Outcome))
	rows := 0
	for line := range strings.Lines(out.String()) {
		if strings.HasPrefix(line, "pannier") {
			rows++
			assert.LessOrEqual(t, len(line), 80, line)
		}
	}
	assert.Equal(t, 3, rows)
}
