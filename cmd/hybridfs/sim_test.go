package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/internal/sim"
	"github.com/hybridfs/hybridfs/internal/sim/trace/tracetest"
)

func saveTrace(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "day.trace")
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func trySim(args ...string) (status int, stdout, stderr string) {
	var out, errs strings.Builder
	status = run(append([]string{"sim"}, args...), &out, &errs)
	return status, out.String(), errs.String()
}

func simResults(t *testing.T, args ...string) []sim.Result {
	t.Helper()
	status, stdout, stderr := trySim(append(args, "--json")...)
	require.Zero(t, status, stderr)
	require.Empty(t, stderr)
	var outcome sim.Outcome
	require.NoError(t, json.Unmarshal([]byte(stdout), &outcome))
	return outcome.Results
}

func TestSimReadsStandardInputAndKeepsItsJSONNames(t *testing.T) {
	cmd := newSimCommand()
	var out strings.Builder
	cmd.SetIn(strings.NewReader("7 2 0 0\n7 1 0 1\n"))
	cmd.SetOut(&out)
	cmd.SetArgs([]string{"--policy=lru", "--cache-size=100%", "--json", "-"})
	require.NoError(t, cmd.Execute())
	for _, field := range []string{
		`"format": "arc"`, `"requests": 2`, `"accesses": 3`, `"unique_blocks": 2`, `"policy": "lru"`, `"cache_blocks": 2`, `"hits": 1`,
		`"read_accesses": 3`, `"read_hits": 1`, `"flash_writes": 2`, `"copy_forwards": 0`, `"erasures": 0`, `"erasures_per_block_per_day": null`,
	} {
		assert.Contains(t, out.String(), field+",")
	}
}

func TestSimTakesARecordedMountsSettingsUnlessAFlagGivesThem(t *testing.T) {
	path := saveTrace(t, "#hybridfs-trace 1\n#policy fifo\n#write-policy persist\n#flash-model ssd:channels=3\n"+
		"#containers 40\n#container-pages 64\n#capacity-blocks 1024\n1 write 1 0 8192 0\n2 end\n")
	results := simResults(t, path)
	require.Len(t, results, 1)
	r := results[0]
	assert.Equal(t, "fifo persist", r.Policy+" "+r.WritePolicy)
	assert.Equal(t, []int{40, 64, 1024, 3}, []int{r.Containers, r.ContainerBlocks, r.CacheBlocks, len(r.Channels)})
	assert.Equal(t, r, simResults(t, path, "--cache-size=4MiB")[0])

	r = simResults(t, path, "--policy=lru", "--write-policy=around", "--cache-size=8MiB")[0]
	assert.Equal(t, "lru around", r.Policy+" "+r.WritePolicy)
	assert.Equal(t, 2048, r.CacheBlocks)
}

func TestSimAdvisesACommandThatMountAccepts(t *testing.T) {
	for _, text := range []string{tracetest.Zipf(1, 2000, 4000, 0.2), "1\n"} {
		path := saveTrace(t, text)
		assert.NotEmpty(t, simResults(t, path, "--report", path+".html", "--writeback-delay=1m"))
		page, err := os.ReadFile(path + ".html")
		require.NoError(t, err)
		_, command, _ := strings.Cut(string(page), "<pre>hybridfs mount ")
		command, _, _ = strings.Cut(command, "</pre>")
		assert.Contains(t, command, "--writeback-delay 1m0s")
		require.NoError(t, newMountCommand().ParseFlags(strings.Fields(command)))
	}
}

func TestSimFailsWithOneLineAndTheRightStatus(t *testing.T) {
	good, bad := saveTrace(t, "1\n2\n1\n"), saveTrace(t, "1\n2\nx\n")
	for _, c := range []struct {
		status int
		cause  string
		args   []string
	}{
		{exitUsage, "missing TRACE", nil},
		{exitUsage, "unknown policy", []string{"--policy=best", good}},
		{exitUsage, "write a size", []string{"--cache-size=big", good}},
		{exitUsage, "unknown trace format", []string{"--format=xml", good}},
		{exitUsage, "name each column", []string{"--columns=all", good}},
		{exitUsage, "no columns to name", []string{"--columns=offset,size", "--format=fio", good}},
		{exitUsage, "csv", []string{"--json", "--csv", good}},
		{exitUsage, "below 100%", []string{"--warmup=100%", good}},
		{exitUsage, "overwrite the trace", []string{"--report", good, good}},
		{exitFailure, "cannot write the report", []string{"--report", good + ".d/r.html", good}},
		{exitFailure, "day.trace.gone: no such file", []string{good + ".gone"}},
		{exitFailure, "is a directory", []string{filepath.Dir(good)}},
		{exitFailure, "day.trace: line 3", []string{bad}},
		{exitFailure, "no clock", []string{"--wear-budget=1", good}},
	} {
		status, stdout, stderr := trySim(c.args...)
		assert.Equal(t, c.status, status, stderr)
		assert.Contains(t, stderr, c.cause)
		assert.Equal(t, 1, strings.Count(stderr, "\n"), stderr)
		assert.Empty(t, stdout)
	}
}

func TestSimPrintsNotesBesideCSV(t *testing.T) {
	status, stdout, stderr := trySim("--csv", "--policy=lru", saveTrace(t, "my trace\n1\n"))
	require.Zero(t, status)
	assert.Equal(t, 2, strings.Count(stdout, "\n"))
	assert.Contains(t, stderr, "taken for a heading")
}

func TestSimDoubtsUnitsUntilTheColumnsStateThem(t *testing.T) {
	path := saveTrace(t, "0.5 0 4096 4096 1\n1.5 0 8192 4096 0\n")
	status, stdout, stderr := trySim("--policy=lru", path)
	require.Zero(t, status, stderr)
	assert.Contains(t, stdout, "Warning: the offsets were read as sectors")

	status, stdout, stderr = trySim("--policy=lru", "--columns=time_ms,device,offset_bytes,size_bytes,is_read", path)
	require.Zero(t, status, stderr)
	assert.Contains(t, stdout, " 2 block accesses")
	assert.NotContains(t, stdout, "Warning")
}

func TestSimReplaysAFioLogWithEveryPolicy(t *testing.T) {
	path := saveTrace(t, "fio version 2 iolog\nf write 0 8192\nf sync 0 0\nf trim 0 4096\nf read 0 8192\n")
	results := simResults(t, path, "--policy=lru,min,blike", "--cache-size=4MiB", "--write-policy=flush")
	require.Len(t, results, 3)
	for _, r := range results {
		assert.EqualValues(t, 1, r.ReadHits, "%s: the trimmed block misses, and the other hits", r.Policy)
	}
}
