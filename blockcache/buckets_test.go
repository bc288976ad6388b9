package blockcache

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/policy"
)

// bucketReplay runs wlfc, and returns the blocks of a bucket's range.
func bucketReplay(t *testing.T) (*Replay, int64) {
	spec, err := policy.Parse("wlfc:fill=1")
	require.NoError(t, err)
	layout := LayoutForBlocks(4096, spec, 0, 0)
	r, err := NewReplay(Config{Policy: spec, WritePolicy: Persist, WritebackDelay: time.Hour}, layout, nil)
	require.NoError(t, err)
	return r, int64(spec.BucketBlocks(layout.Pages))
}

func TestAMissFillsItsBucketUpToTheFilesEnd(t *testing.T) {
	r, size := bucketReplay(t)
	require.NoError(t, r.Apply(Event{Op: OpRead, Offset: (size + 5) * block.Size, Length: block.Size}))
	require.NoError(t, r.Apply(Event{Op: OpRead, Offset: size * block.Size, Length: size * block.Size}))
	assert.EqualValues(t, size, r.Stats().ReadHits)
	require.NoError(t, r.Apply(Event{Op: OpRead, File: 1, Length: block.Size, Size: 3 * block.Size}))
	assert.EqualValues(t, size+3, r.Stats().BlockWrites)
}

func TestAFullWriteBucketIsWrittenBackAlone(t *testing.T) {
	r, size := bucketReplay(t)
	write := func(at int64) {
		require.NoError(t, r.Apply(Event{Op: OpWrite, Offset: at * block.Size, Length: block.Size}))
	}
	write(3 * size)
	write(7)
	for range 2 * size {
		write(9)
	}
	s := r.Stats()
	assert.EqualValues(t, block.Size, s.BackingWriteBytes, "only block 7 is left alive in the full bucket")
	assert.EqualValues(t, 2*block.Size, s.DirtyBytes)
	assert.Zero(t, s.CopyForwards)
}
