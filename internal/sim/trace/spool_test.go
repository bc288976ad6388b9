package trace_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/internal/sim/trace"
	"github.com/hybridfs/hybridfs/internal/sim/trace/tracetest"
)

func TestASpoolReplaysWhatTheReaderGave(t *testing.T) {
	text := tracetest.Zipf(1, 30_000, 1<<40, 0.3)
	spool := tracetest.Spool(t, strings.NewReader(text))
	reader, err := trace.NewReader(strings.NewReader(text), "")
	require.NoError(t, err)
	replayed := 0
	require.NoError(t, spool.Each(t.Context(), func(got trace.Request) error {
		want, err := reader.Next()
		require.Equal(t, want, got)
		replayed++
		return err
	}))
	assert.Equal(t, 30_000, replayed)

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	assert.ErrorIs(t, spool.Each(ctx, func(trace.Request) error { return nil }), context.Canceled)
}

func TestARequestTouchesEveryBlockFromItsFirstByteToItsLast(t *testing.T) {
	spool := tracetest.Spool(t, strings.NewReader(
		"0,7,1024,r,1\n"+ // blocks 0 and 1
			"0,8,819200,w,2\n"+ // 1 to 200
			"1,0,1,r,3\n"+ // block 0 of another volume
			"0,9999,0,r,4\n"))
	assert.Equal(t, trace.Summary{
		Format: "spc", Requests: 4, Accesses: 203, ReadAccesses: 3, UniqueBlocks: 202, Duration: 3 * time.Second,
	}, spool.Summary)
}

func TestATraceWithoutAccessesIsRefused(t *testing.T) {
	reader, err := trace.NewReader(strings.NewReader("#hybridfs-trace 1\n5 end\n"), "")
	require.NoError(t, err)
	_, err = trace.NewSpool(t.Context(), reader)
	assert.ErrorContains(t, err, "no reads or writes")
}

func TestPublicTracesHaveTheirPublishedCounts(t *testing.T) {
	for _, row := range tracetest.Table(t, "sources.tsv") {
		s := tracetest.Spool(t, tracetest.Public(t, row["trace"]))
		format, err := trace.ParseFormat(row["format"])
		require.NoError(t, err)
		assert.Equal(t, format, s.Format)
		assert.Equal(t, row["requests"]+" "+row["accesses"]+" "+row["unique_blocks"],
			fmt.Sprint(s.Requests, s.Accesses, s.UniqueBlocks), row["trace"])
	}
}
