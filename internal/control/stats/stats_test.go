package stats

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestFieldIsPlainText(t *testing.T) {
	object, err := json.Marshal(Mount{
		File:         File{CachedBytes: 1<<63 + 1},
		Policy:       `lru:a="b"`,
		MaxDeviation: 1e-8,
		Channels:     []Channel{{Operations: 3}},
	})
	require.NoError(t, err)
	for name, want := range map[string]string{
		"cached_bytes":   "9223372036854775809",
		"dirty_bytes":    "0",
		"policy":         `lru:a="b"`,
		"max_deviation":  "0.00000001",
		"safe_to_remove": "false",
		"channels":       `[{"operations":3,"busy_seconds":0}]`,
	} {
		got, ok := Field(object, name)
		assert.True(t, ok, name)
		assert.Equal(t, want, string(got), name)
	}
	_, ok := Field(object, "no_such_field")
	assert.False(t, ok)
}

func TestHideNamesLeavesOnlyFigures(t *testing.T) {
	m := Mount{FilesAtRisk: []string{"secret"}, SetAside: []string{"secret"}, BackingWakeupCount: 1, BackingWakeups: []Wakeup{{Path: "secret"}}}
	m.HideNames()
	object, err := json.Marshal(m)
	require.NoError(t, err)
	assert.NotContains(t, string(object), "secret")
	for name, want := range map[string]string{"files_at_risk": "[]", "set_aside": "[]", "backing_wakeups": "[]", "backing_wakeup_count": "1"} {
		got, _ := Field(object, name)
		assert.Equal(t, want, string(got), name)
	}
}

func TestBucketsIncludeTheirUpperBound(t *testing.T) {
	for d, bucket := range map[time.Duration]int{
		0: 0, Bound(0): 0, Bound(0) + 1: 1, Bound(5): 5, Bound(5) + 1: 6, time.Hour: buckets - 1,
	} {
		var r Recorder
		r.add(d)
		assert.EqualValues(t, 1, r.Histogram().Buckets[bucket], d)
	}
}

func TestHistogramOfAnInterval(t *testing.T) {
	var r Recorder
	r.add(time.Second)
	before := r.Histogram()
	for range 99 {
		r.add(Bound(2))
	}
	r.add(Bound(9))
	h := r.Histogram().Since(before)
	assert.EqualValues(t, 100, h.Count())
	assert.Equal(t, Bound(2), h.Quantile(0.99))
	assert.Equal(t, Bound(9), h.Quantile(1))
	assert.InDelta(t, float64(99*Bound(2)+Bound(9))/100, float64(h.Mean()), 2)
	assert.Zero(t, Histogram{}.Quantile(0.5))
}
