package blockcache

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

func ramPolicyNamed(t *testing.T, text string) policy.Spec {
	spec, err := ParseRAMPolicy(text)
	require.NoError(t, err)
	return spec
}

func TestRAMTierRefusesBadSettings(t *testing.T) {
	for text, want := range map[string]string{
		"auto": `"auto" is no policy for RAM: choose one of lru,`, "clock": "is no policy for RAM", "mq:queues=0": "want a whole number",
	} {
		_, err := ParseRAMPolicy(text)
		assert.ErrorContains(t, err, want)
	}
	ripq, err := policy.Parse("ripq")
	require.NoError(t, err)
	assert.ErrorContains(t, Config{RAMPolicy: ripq}.Validate(), "no policy for RAM")
	assert.ErrorContains(t, Config{RAMSize: 100}.Validate(), "RAM tier of 100 bytes")
}

// channelLoad reads single pages through the RAM tier, without waiting for the
// earlier ones. Two fifths of the data that it reads lie on one channel.
type channelLoad struct {
	model string
	gap   time.Duration // the mean time between reads
}

func (l channelLoad) run(t *testing.T, ramPolicy string) (hitRatio float64, waitPerMiss time.Duration) {
	const blocks, used, frames, reads = 32768, 8192, 2048, 150_000
	model, err := flashdev.ParseModel(l.model)
	require.NoError(t, err)
	clock, lru := new(flashdev.VirtualClock), ramPolicyNamed(t, "lru")
	r, err := NewReplay(Config{Policy: lru, Model: model, Clock: clock, RAMSize: frames * block.Size, RAMPolicy: ramPolicyNamed(t, ramPolicy)},
		LayoutForBlocks(blocks, lru, 0, 0), nil)
	require.NoError(t, err)
	require.NoError(t, r.Apply(Event{Op: OpWarm, Length: blocks * block.Size}))
	require.NoError(t, r.Finish())

	rng := rand.New(rand.NewPCG(1, 1))
	var crowded, others []int
	for _, b := range rng.Perm(blocks - 1024) {
		if r.player.File(0).Blocks().Cached().Get(block.No(b))%8 == 0 {
			crowded = append(crowded, b)
		} else {
			others = append(others, b)
		}
	}
	data := slices.Concat(crowded[:used*2/5], others[:used-used*2/5])
	rng.Shuffle(used, func(i, j int) { data[i], data[j] = data[j], data[i] })
	popular := rand.NewZipf(rng, 1.01, 300, used-1)

	now, waited, start := time.Hour, time.Duration(0), RAMStats{}
	for i := -reads / 5; i < reads; i++ {
		if i == 0 {
			waited, start = 0, r.Stats().RAM
		}
		now += time.Duration(rng.ExpFloat64() * float64(l.gap))
		clock.Set(now)
		if err := r.Apply(Event{Op: OpRead, Offset: int64(data[popular.Uint64()]) * block.Size, Length: block.Size}); err != nil {
			require.NoError(t, err)
		}
		waited += clock.Done() - now
	}
	misses := r.Stats().RAM.Misses - start.Misses
	hitRatio, waitPerMiss = 1-float64(misses)/reads, waited/time.Duration(misses)
	t.Logf("%-5s %.1f%% hits, %v per miss", ramPolicy, 100*hitRatio, waitPerMiss.Round(time.Microsecond))
	return hitRatio, waitPerMiss
}

func TestSACWaitsLessOnUnbalancedChannels(t *testing.T) {
	load := channelLoad{"ssd", 34 * time.Microsecond}
	hits, wait := load.run(t, "sac")
	for _, rival := range []string{"lru", "arc", "dualq"} {
		rivalHits, rivalWait := load.run(t, rival)
		assert.Less(t, wait, rivalWait*9/10, rival)
		assert.InDelta(t, rivalHits, hits, 0.05, rival)
	}
}

func TestSACEqualsDualQueueOnOneChannel(t *testing.T) {
	load := channelLoad{"ssd:channels=1", 85 * time.Microsecond}
	hits, wait := load.run(t, "sac")
	rivalHits, rivalWait := load.run(t, "dualq")
	assert.Equal(t, rivalHits, hits)
	assert.Equal(t, rivalWait, wait)
}
