package report

import (
	"encoding/xml"
	"regexp"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestTicksAreRound(t *testing.T) {
	for high, want := range map[float64][]string{
		0:     {"0", "0.2", "0.4", "0.6", "0.8", "1"},
		73:    {"0", "20", "40", "60"},
		100:   {"0", "20", "40", "60", "80", "100"},
		26000: {"0", "5000", "10k", "15k", "20k", "25k"},
	} {
		var labels []string
		for _, mark := range fromZero("", high).ticks {
			labels = append(labels, mark.label)
		}
		assert.Equal(t, want, labels)
	}
}

func TestValuesLieWhereTheAxesSay(t *testing.T) {
	svg := string(drawSVG(axis{title: "a < b", low: 10, high: 20}, fromZero("y", 100), []series{
		{shape: line | marks, points: []point{{10, 0}, {15, 25}, {20, 100}}},
		{shape: bars, points: []point{{15, 50}}},
	}))
	assert.Contains(t, svg, `points="48.0,204.0 193.0,155.0 338.0,8.0 "`)
	assert.Contains(t, svg, "translate(193.0 155.0)")
	assert.Contains(t, svg, `y="106.0" width="20.3" height="98.0"`)
	assert.Contains(t, svg, "a &lt; b")
}

func TestChartsOfOneIdleRunAreWellFormed(t *testing.T) {
	idle := result(t, "lru", 16, 0, 0)
	idle.FlashWrites, idle.EraseCounts, idle.Channels = 0, []uint32{0}, idle.Channels[:1]
	idle.Channels[0].Operations = 0
	drawings := regexp.MustCompile(`<svg.*</svg>`).FindAllString(html(t, page("t", idle)), -1)
	require.Len(t, drawings, 4)
	for _, svg := range drawings {
		assert.NoError(t, xml.Unmarshal([]byte(svg), new(struct{})))
		assert.NotRegexp(t, "NaN|Inf", svg)
	}
}
