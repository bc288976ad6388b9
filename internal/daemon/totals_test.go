package daemon

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/hybridfs/hybridfs/internal/control/stats"
)

func TestAMissingBackingKeepsToTheKnownHealthWords(t *testing.T) {
	for ofVolume, want := range map[string]string{
		"ok":                          "backing failing",
		"backing failing":             "backing failing",
		"ssd failed":                  "backing failing, ssd failed",
		"backing failing, ssd failed": "backing failing, ssd failed",
	} {
		assert.Equal(t, want, health(ofVolume, stats.BackingHung))
		assert.Equal(t, ofVolume, health(ofVolume, stats.BackingOK))
	}
}
