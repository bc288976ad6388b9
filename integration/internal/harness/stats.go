package harness

import (
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/pkg/xattr"
	"github.com/stretchr/testify/require"
)

// Stats are the fields of user.hybridfs.stats that scripts may rely on. They
// are spelled out here, not imported, so that renaming one breaks a test.
type Stats struct {
	CachedBytes       int `json:"cached_bytes"`
	DirtyBytes        int `json:"dirty_bytes"`
	ReadHits          int `json:"read_hits"`
	ReadMisses        int `json:"read_misses"`
	FlashWriteBytes   int `json:"flash_write_bytes"`
	BackingReadBytes  int `json:"backing_read_bytes"`
	BackingWriteBytes int `json:"backing_write_bytes"`
	Barriers          int `json:"barriers"`

	Policy         string `json:"policy"`
	WritePolicy    string `json:"write_policy"`
	CapacityBytes  int    `json:"capacity_bytes"`
	Erasures       int    `json:"erasures"`
	ChecksumErrors int    `json:"checksum_errors"`
	Goroutines     int    `json:"goroutines"`
	HeapBytes      int    `json:"heap_bytes"`
}

func readStats(path string) (Stats, error) {
	var stats Stats
	text, err := xattr.Get(path, "user.hybridfs.stats")
	if err != nil {
		return stats, err
	}
	return stats, json.Unmarshal(text, &stats)
}

// Stats returns a file's statistics, or for "." the mount's.
func (m *Mount) Stats(name string) Stats {
	m.t.Helper()
	stats, err := readStats(m.Path(name))
	require.NoError(m.t, err)
	return stats
}

// Descriptors counts the files that the daemon has open.
func (m *Mount) Descriptors() int {
	m.t.Helper()
	entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", m.Pid()))
	require.NoError(m.t, err)
	return len(entries)
}

// Resident is the daemon's memory in bytes.
func (m *Mount) Resident() int { return m.memory("VmRSS") }

// PeakResident is the most that Resident has been.
func (m *Mount) PeakResident() int { return m.memory("VmHWM") }

func (m *Mount) memory(field string) int {
	m.t.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", m.Pid()))
	require.NoError(m.t, err)
	_, rest, found := strings.Cut(string(text), field+":")
	require.True(m.t, found, field)
	kib, err := strconv.Atoi(strings.Fields(rest)[0])
	require.NoError(m.t, err)
	return kib << 10
}
