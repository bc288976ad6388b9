package main

import (
	"bytes"
	"encoding/json"
	"maps"
	"os"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/spf13/pflag"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/internal/control"
	"github.com/hybridfs/hybridfs/internal/control/stats"
	"github.com/hybridfs/hybridfs/internal/sim"
)

// Scripts rely on the names in this file. Add to them, but never change one.

// metricNames follow hybridfs_. slow_barriers_total joins them with its first count.
const metricNames = `info capacity_bytes cached_bytes dirty_bytes pinned_bytes healthy safe_to_remove read_hits_total
	read_misses_total ram_cached_bytes ram_hits_total ram_misses_total read_bytes_total written_bytes_total barriers_total
	copy_forwards_total dropped_fills_total erasures_total checksum_errors_total write_amplification_ratio
	channel_operations_total channel_busy_seconds_total read_duration_seconds write_duration_seconds barrier_duration_seconds
	backing_calls_total backing_wakeups_total tree_bytes tree_entries exclusive`

func TestCommandsFlagsAndDefaultsAreKept(t *testing.T) {
	want := map[string]string{
		"mount": `cache cache-size policy=auto write-policy=flush writeback-delay=5s flush-order=ascending revalidate=5s
			exclusive=false ram-size ram-policy=sac wear-budget flash-model=ssd simulate-latency=false simulate-hdd=false record-trace
			metrics allow-other=false read-only=false f,foreground=false o,options`,
		"umount unmount": "f,force=false l,lazy=false", "stats": "json=false", "top": "interval=1s n,count=0",
		"flush": "", "warm": "metadata=false", "evict": "", "pin": "", "unpin": "", "refresh": "",
		"conflicts": "json=false cache", "resolve": "ours=false theirs=false no-backup=false",
		"check": "cache", "recover": "cache list=false to discard=false adopt=false", "profile": "duration=10s", "manual": "man",
		"sim": `policy cache-size format=auto columns json=false csv=false report endurance=600TB write-policy=through
			writeback-delay=5s flush-order=ascending wear-budget flash-model=ssd ram-size ram-policy=sac queue-depth=1
			container-size spare warmup alpha=0.5 jobs`,
		"bench": `load=webserver,randread,varmail policy=auto write-policy=through,flush,persist cache cache-size=256MiB
			duration=5s simulate-hdd=false file-stats=false json=false`,
	}
	var commands []string
	for _, cmd := range newRootCommand().Commands() {
		names := strings.Join(append([]string{cmd.Name()}, cmd.Aliases...), " ")
		commands = append(commands, names)
		var flags []string
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			flags = append(flags, strings.Trim(f.Shorthand+","+f.Name+"="+f.DefValue, ",="))
		})
		assert.ElementsMatch(t, strings.Fields(want[names]), flags, names)
	}
	assert.ElementsMatch(t, slices.Collect(maps.Keys(want)), commands)
}

// jsonFields lists the fields of a type, those of a nested object as OUTER.INNER.
func jsonFields(t reflect.Type, prefix string) (names []string) {
	for t.Kind() == reflect.Pointer || t.Kind() == reflect.Slice {
		t = t.Elem()
	}
	if t.Kind() != reflect.Struct {
		return nil
	}
	for field := range t.Fields() {
		switch name, _, _ := strings.Cut(field.Tag.Get("json"), ","); {
		case field.Anonymous:
			names = append(names, jsonFields(field.Type, prefix)...)
		case field.IsExported() && name != "-":
			names = append(append(names, prefix+name), jsonFields(field.Type, prefix+name+".")...)
		}
	}
	return names
}

// The columns of sim --csv are the fields of its results.
func TestTheJSONOfSimAndBenchAndOfNestedStatisticsIsKept(t *testing.T) {
	under := func(outer, fields string) string {
		return outer + " " + outer + "." + strings.Join(strings.Fields(fields), " "+outer+".") + " "
	}
	for _, c := range []struct {
		value  any
		fields string
	}{
		{stats.Histogram{}, "buckets sum_seconds"},
		{stats.Wakeup{}, "time operation path pid process"},
		{stats.Channel{}, "operations busy_seconds"},
		{benchOutcome{}, "cache_bytes simulated_hdd " + under("results",
			"load run policy requests_per_second bytes_per_second speed_up read_hits read_misses flash_write_bytes")},
		{sim.Outcome{}, "notes " + under("trace", "name format requests accesses read_accesses unique_blocks seconds") +
			under("results", `policy offline write_policy cache_blocks containers container_blocks spare accesses hits hit_ratio
				read_accesses read_hits read_hit_ratio ram_hit_ratio flash_writes copy_forwards flash_write_bytes write_amplification
				erasures erase_budget erasures_per_block_per_day flash_bytes_per_day fue wfue backing_reads backing_writes
				backing_read_bytes backing_write_bytes mean_latency_us p99_latency_us channels channels.operations
				channels.busy_seconds max_deviation`)},
	} {
		assert.ElementsMatch(t, strings.Fields(c.fields), jsonFields(reflect.TypeOf(c.value), ""), "%T", c.value)
	}
}

// After an upgrade, the new command must still find the old daemon to unmount it.
func TestTheAttributesThatLeadToTheDaemonAreKept(t *testing.T) {
	assert.Equal(t, "system.hybridfs.control", control.AddressAttr)
	assert.Equal(t, "system.hybridfs.node", control.NodeAttr)
}

func TestAttributesAndJSONFieldsAreKept(t *testing.T) {
	const common = `cached_bytes dirty_bytes read_hits read_misses flash_write_bytes backing_read_bytes
		backing_write_bytes barriers `
	s := newSite(t)
	s.mount()
	s.write("mnt/f", strings.Repeat("x", 4096))
	manual, err := os.ReadFile("../../docs/operating.md")
	require.NoError(t, err)
	for path, fields := range map[string]string{
		"mnt/f": common + "files size_bytes",
		"mnt": common + `policy write_policy capacity_bytes erasures write_amplification checksum_errors channels
			backing backing_state cache_dir pinned_bytes write_hits write_misses flash_writes copy_forwards forced_evictions dropped_fills
			ram_cached_bytes ram_hits ram_misses slow_barriers flash_read_bytes drive_writes_per_day max_deviation health safe_to_remove loading files_at_risk set_aside
			read_bytes write_bytes read_latency write_latency barrier_latency pid uptime_seconds goroutines heap_bytes descriptors
			exclusive tree_bytes tree_entries backing_calls backing_wakeup_count backing_wakeups`,
	} {
		attribute := func(name string) []byte {
			value := make([]byte, maxAttributeBytes)
			n, err := syscall.Getxattr(s.path(path), "user.hybridfs."+name, value)
			require.NoError(t, err, name)
			return value[:n]
		}
		for _, text := range [][]byte{attribute("stats"), []byte(s.run("stats", "--json", path))} {
			var object map[string]json.RawMessage
			require.NoError(t, json.Unmarshal(text, &object))
			assert.ElementsMatch(t, strings.Fields(fields), slices.Collect(maps.Keys(object)))
		}
		for field := range strings.FieldsSeq(fields) {
			assert.NotEqual(t, "null", string(attribute(field)), field)
			assert.True(t, bytes.Contains(manual, []byte("`"+field+"`")), "docs/operating.md lacks %s", field)
		}
		assert.Equal(t, "4096", string(attribute("dirty_bytes")))
	}
}

func TestTheCommandReferenceIsCurrent(t *testing.T) {
	committed, err := os.ReadFile("../../docs/commands.md")
	require.NoError(t, err)
	assert.Equal(t, reference(newRootCommand()), string(committed), "run: go run ./cmd/hybridfs manual > docs/commands.md")
}

func TestEveryCommandHasAManPageAndHelpThatFits(t *testing.T) {
	dir := t.TempDir()
	root := newRootCommand()
	require.NoError(t, writeManPages(root, dir))
	for _, cmd := range append(documented(root), root) {
		page, err := os.ReadFile(dir + "/" + manName(cmd) + ".1")
		require.NoError(t, err)
		cmd.Flags().VisitAll(func(flag *pflag.Flag) { assert.Contains(t, string(page), "--"+flag.Name) })
		var out bytes.Buffer
		require.Zero(t, run(append(strings.Fields(cmd.CommandPath())[1:], "--help"), &out, &out))
		for line := range strings.SplitSeq(out.String(), "\n") {
			assert.LessOrEqual(t, cells(line), 80, line)
		}
	}
}
