package writeback

import (
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/blockcache/internal/worker"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

var noon = time.Unix(43200, 0)

func newBacklog() *backlog {
	return &backlog{now: func() time.Time { return noon }, wake: worker.NewSignal()}
}

func TestEveryTransitionOfTheBacklog(t *testing.T) {
	steps := map[string]func(*backlog, *File){
		"owe": func(b *backlog, f *File) { b.owe(f) }, "pay": (*backlog).pay, "begin": (*backlog).begin, "end": (*backlog).end,
		"succeed":  func(b *backlog, f *File) { b.succeed(f, true, noon) },
		"fail":     func(b *backlog, f *File) { b.fail(f, syscall.EIO, time.Second) },
		"postpone": func(b *backlog, f *File) { b.postpone(f, time.Second) },
	}
	columns := []string{"owe", "pay", "begin", "end", "succeed", "fail", "postpone"}
	for _, row := range []struct {
		history []string
		after   []stage
	}{
		{nil, []stage{waiting, clean, clean, clean, clean, clean, clean}},
		{[]string{"owe"}, []stage{waiting, clean, writing, waiting, waiting, stalled, waiting}},
		{[]string{"owe", "begin"}, []stage{writing, clean, writing, waiting, waiting, stalled, waiting}},
		{[]string{"owe", "begin", "fail"}, []stage{stalled, clean, writing, stalled, waiting, stalled, stalled}},
		{[]string{"owe", "begin", "fail", "begin"}, []stage{writing, clean, writing, stalled, waiting, stalled, stalled}},
	} {
		for i, last := range columns {
			b, f, path := newBacklog(), &File{open: new(openFile)}, append(slices.Clone(row.history), last)
			for _, name := range path {
				steps[name](b, f)
			}
			p := f.open.progress
			require.Equal(t, row.after[i], p.stage, path)
			if p.stage == clean {
				require.Zero(t, p, path)
				require.Zero(t, b.len(), path)
			} else {
				require.Equal(t, []*File{f}, slices.Collect(b.all), path)
				require.True(t, p.stage == writing || (p.err != nil) == (p.stage == stalled), path)
			}
		}
	}
}

func TestPausesDoubleUntilARoundSucceeds(t *testing.T) {
	b, f := newBacklog(), &File{open: new(openFile)}
	b.owe(f)
	pause := func() int64 {
		b.fail(f, syscall.EIO, 500*time.Millisecond)
		return f.open.progress.retryAt.Sub(noon).Milliseconds()
	}
	require.Equal(t, []int64{100, 200, 400}, []int64{pause(), pause(), pause()})
	for range 100 {
		require.EqualValues(t, 500, pause())
	}
	b.succeed(f, false, noon)
	require.EqualValues(t, 100, pause())
}

func TestOnlyARoundThatTookAllSendsAFileToTheBack(t *testing.T) {
	b, f, g := newBacklog(), &File{open: new(openFile)}, &File{open: new(openFile)}
	b.owe(f)
	b.owe(g)
	b.succeed(f, false, noon.Add(time.Hour))
	require.Same(t, f, b.files.Front().Value)
	require.Equal(t, noon, f.open.progress.since)
	b.succeed(f, true, noon.Add(time.Hour))
	require.Same(t, g, b.files.Front().Value)
	require.Equal(t, noon.Add(time.Hour), f.open.progress.since)
}

func TestAFileIsInTheBacklogUntilItsSyncHasSucceeded(t *testing.T) {
	r := newRig(t)
	f := r.seed("f", noise(1, 2))
	p := &f.open.progress
	requireAfterRunDue := func(want stage, dirty int) {
		t.Helper()
		_, _ = r.RunDue() // a failure shows in the stage
		require.Equal(t, want, p.stage)
		require.Equal(t, dirty, f.blocks.DirtyLen())
		require.NoError(t, r.Check())
	}
	requireAfterRunDue(clean, 0)
	r.write(f, 0, noise(2, 2))
	f.Close()
	requireAfterRunDue(waiting, 2)
	require.False(t, r.Settle())

	r.machine.Advance(r.cfg.Delay)
	r.machine.Once(fake.Backing, "Sync", func() error {
		require.Equal(t, writing, p.stage)
		require.Equal(t, 2, f.blocks.DirtyLen())
		return syscall.EIO
	})
	requireAfterRunDue(stalled, 2)
	requireAfterRunDue(stalled, 2)
	require.Len(t, r.Stalls(10), 1)

	r.machine.Advance(maxRetryDelay)
	requireAfterRunDue(clean, 0)
	require.Equal(t, noise(2, 2), r.onDisk("f"))
	require.Nil(t, f.open, "nothing keeps the file open any more")
	require.True(t, r.Settle())
}

func TestCheckFindsAFileThatTheBacklogHasLost(t *testing.T) {
	r := newRig(t)
	f := r.seed("f", nil)
	r.write(f, 0, noise(1, 1))
	r.backlog.pay(f)
	require.ErrorIs(t, r.Check(), format.ErrCorrupt)
	f.changed()
}
