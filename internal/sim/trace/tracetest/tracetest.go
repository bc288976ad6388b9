// Package tracetest gives tests their traces. Its functions are safe for concurrent use.
package tracetest

import (
	"encoding/csv"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/internal/sim/trace"
)

// Spool parses a trace, and closes it when the test ends.
func Spool(tb testing.TB, src io.Reader) *trace.Spool {
	tb.Helper()
	reader, err := trace.NewReader(src, "")
	require.NoError(tb, err)
	spool, err := trace.NewSpool(tb.Context(), reader)
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, spool.Close()) })
	return spool
}

// Zipf returns a trace in the spc format: skewed requests of 1 to 4 blocks, a
// hundred a second, of which the given share are writes.
func Zipf(seed uint64, requests, blocks int, writes float64) string {
	rng := rand.New(rand.NewPCG(seed, 0))
	popular := rand.NewZipf(rng, 1.1, 20, uint64(blocks/4))
	var text strings.Builder
	for i := range requests {
		op := "r"
		if rng.Float64() < writes {
			op = "w"
		}
		fmt.Fprintf(&text, "0,%d,%d,%s,%.2f\n", popular.Uint64()*32, (1+rng.IntN(4))*trace.BlockSize, op, float64(i)/100)
	}
	return text.String()
}

// Public opens a file among the public traces, which are too large to be kept
// with the source. It skips the test unless HYBRIDFS_TRACES names their directory.
func Public(tb testing.TB, name string) *os.File {
	tb.Helper()
	dir := os.Getenv("HYBRIDFS_TRACES")
	if dir == "" {
		tb.Skip("needs the public traces: set HYBRIDFS_TRACES to their directory (see docs/simulator.md)")
	}
	file, err := os.Open(filepath.Join(dir, name))
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, file.Close()) })
	return file
}

// Table reads a tab-separated file among the public traces. Each row maps column names to values.
func Table(tb testing.TB, name string) []map[string]string {
	tb.Helper()
	reader := csv.NewReader(Public(tb, name))
	reader.Comma = '\t'
	records, err := reader.ReadAll()
	require.NoError(tb, err)
	rows := make([]map[string]string, len(records)-1)
	for i, record := range records[1:] {
		rows[i] = map[string]string{}
		for j, column := range records[0] {
			rows[i][column] = record[j]
		}
	}
	return rows
}
