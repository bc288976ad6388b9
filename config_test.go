package hybridfs

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestDefaultsAndSpecialDurations(t *testing.T) {
	cfg, err := Config{MetricsAddress: "9100"}.forDaemon("b", "m")
	require.NoError(t, err)
	assert.Equal(t, 5*time.Second, cfg.Cache.WritebackDelay)
	assert.Equal(t, 5*time.Second, cfg.Revalidate)
	assert.Equal(t, "auto", cfg.Cache.Policy.String())
	assert.Equal(t, "sac", cfg.Cache.RAMPolicy.String())
	assert.Equal(t, "flush", cfg.Cache.WritePolicy.String())
	assert.Equal(t, "127.0.0.1:9100", cfg.MetricsAddress)

	cfg, err = Config{WritebackDelay: Immediately, Revalidate: Immediately}.forDaemon("b", "m")
	require.NoError(t, err)
	assert.Zero(t, cfg.Cache.WritebackDelay)
	assert.Zero(t, cfg.Revalidate)

	cfg, err = Config{WritebackDelay: time.Hour, Revalidate: Never}.forDaemon("b", "m")
	require.NoError(t, err)
	assert.Equal(t, time.Hour, cfg.Cache.WritebackDelay)
	assert.Negative(t, cfg.Revalidate)
}
