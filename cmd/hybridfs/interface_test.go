package main

import (
	"bytes"
	"encoding/json"
	"maps"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/spf13/pflag"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// Scripts rely on the names in this file. Add to them, but never change one.

func TestFlagsAndDefaultsAreKept(t *testing.T) {
	for name, flags := range map[string]string{
		"mount": `cache cache-size policy=auto write-policy=flush writeback-delay=5s flush-order=ascending revalidate=5s
			ram-size ram-policy=sac wear-budget flash-model=ssd simulate-latency=false simulate-hdd=false record-trace
			metrics allow-other=false read-only=false foreground=false options`,
		"umount": "force=false lazy=false", "stats": "json=false", "top": "interval=1s count=0",
		"flush": "", "warm": "", "evict": "", "pin": "", "unpin": "",
		"check": "cache", "recover": "cache list=false to discard=false", "profile": "duration=10s",
	} {
		cmd, _, err := newRootCommand().Find([]string{name})
		require.NoError(t, err)
		require.Equal(t, name, cmd.Name())
		for flag := range strings.FieldsSeq(flags) {
			flag, byDefault, _ := strings.Cut(flag, "=")
			require.NotNil(t, cmd.Flag(flag), "%s --%s", name, flag)
			assert.Equal(t, byDefault, cmd.Flag(flag).DefValue, "%s --%s", name, flag)
		}
	}
	assert.Equal(t, "o", newMountCommand().Flag("options").Shorthand)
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
			backing cache_dir pinned_bytes write_hits write_misses flash_writes copy_forwards forced_evictions dropped_fills
			ram_cached_bytes ram_hits ram_misses slow_barriers flash_read_bytes drive_writes_per_day max_deviation health safe_to_remove files_at_risk set_aside
			read_bytes write_bytes read_latency write_latency barrier_latency pid uptime_seconds goroutines heap_bytes descriptors`,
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
