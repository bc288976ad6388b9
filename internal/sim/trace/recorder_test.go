package trace

import (
	"bytes"
	"io"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

// output is a file whose writes wait for open, and then fail with err.
type output struct {
	bytes.Buffer
	open   chan struct{}
	err    error
	closed bool
}

func (o *output) Write(p []byte) (int, error) {
	if o.open != nil {
		<-o.open
	}
	if o.err != nil {
		return 0, o.err
	}
	return o.Buffer.Write(p)
}

func (o *output) Close() error {
	o.closed = true
	return nil
}

func someMount(t *testing.T) Mount {
	t.Helper()
	spec, err := policy.Parse("lru")
	require.NoError(t, err)
	model, err := flashdev.ParseModel("ssd:channels=4,read=50us")
	require.NoError(t, err)
	return Mount{
		Config: blockcache.Config{Policy: spec, WritePolicy: blockcache.Persist, WritebackDelay: time.Hour, WearBudget: 0.5, Model: model},
		Layout: blockcache.Layout{Geometry: flashdev.Geometry{Containers: 16, Pages: 64}, Capacity: 800},
	}
}

func TestARecordingReadsBack(t *testing.T) {
	var out output
	recorder := NewRecorder(&out)
	var want []blockcache.Event
	for op, name := range opNames {
		if name != "" {
			want = append(want, blockcache.Event{Op: blockcache.Op(op), File: 1 << 63, Offset: 4097, Length: 9, Size: 1 << 40})
			recorder.Record(want[len(want)-1])
		}
	}
	recorder.Start(someMount(t))
	require.NoError(t, recorder.Close())
	assert.True(t, out.closed)

	r, got, err := readAll(&out, "")
	require.NoError(t, err)
	require.Len(t, got, len(want))
	for i := range want {
		assert.Equal(t, want[i], got[i].Event)
	}
	assert.Equal(t, someMount(t), *r.mount)
	assert.Empty(t, r.notes())
}

func TestAStalledOutputCostsEventsAndTheTraceSaysWhere(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		out := output{open: make(chan struct{})}
		recorder := NewRecorder(&out)
		recorder.Start(someMount(t))
		for range queuedEvents + 5 {
			recorder.Record(blockcache.Event{Op: read, Length: 1})
		}
		close(out.open)
		time.Sleep(idleDelay * 3 / 2)
		for range queuedEvents + 2 {
			recorder.Record(blockcache.Event{Op: write, Length: 1})
		}
		require.NoError(t, recorder.Close())
		assert.EqualValues(t, 7, recorder.Dropped())
		assert.True(t, strings.Contains(out.String(), "read 0 0 1 0\n30000000 dropped 5\n30000000 write"))

		r, got, err := readAll(&out, "")
		require.NoError(t, err)
		assert.Zero(t, len(got)-2*queuedEvents)
		assert.Equal(t, []string{"The recorder fell behind and dropped 7 events, which the replay lacks."}, r.notes())
	})
}

func TestCloseGivesUpOnAStuckOutput(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		out := output{open: make(chan struct{})}
		defer close(out.open)
		recorder := NewRecorder(&out)
		recorder.Start(someMount(t))
		assert.ErrorContains(t, recorder.Close(), "takes no more data")
	})
}

func TestAFailedWriteIsReportedByClose(t *testing.T) {
	recorder := NewRecorder(&output{err: syscall.ENOSPC})
	recorder.Start(someMount(t))
	recorder.Record(blockcache.Event{Op: read})
	require.ErrorIs(t, recorder.Close(), syscall.ENOSPC)
	assert.EqualValues(t, 1, recorder.Dropped())
}

func TestCloseWithoutStartClosesTheOutput(t *testing.T) {
	var out output
	require.NoError(t, NewRecorder(&out).Close())
	assert.True(t, out.closed)
}

func TestAnUnfinishedOrWarmRecordingIsNoted(t *testing.T) {
	mount := someMount(t)
	mount.CachedBytes = BlockSize
	r, _, err := readAll(io.MultiReader(bytes.NewReader(mount.appendHeader(nil)), strings.NewReader("1 read 1 0 1 1\n")), "")
	require.NoError(t, err)
	require.Len(t, r.notes(), 2)
	assert.Contains(t, r.notes()[0], "no end mark")
	assert.Contains(t, r.notes()[1], "a replay starts empty")
}
