// Package stats defines the figures that a mount publishes, and so the JSON
// that scripts read. A field is never renamed or removed.
//
// Recorder is safe for concurrent use; the other types are plain values.
package stats

import (
	"encoding/json"
	"strconv"
	"time"
)

const (
	// Prefix starts the name of every extended attribute that the mount answers itself.
	Prefix = "user.hybridfs."
	// All, after Prefix, names the attribute that holds every field as one JSON object.
	All = "stats"
)

// File holds the figures of a file, or their sum over a tree.
type File struct {
	CachedBytes       uint64 `json:"cached_bytes"`
	DirtyBytes        uint64 `json:"dirty_bytes"`
	ReadHits          uint64 `json:"read_hits"`
	ReadMisses        uint64 `json:"read_misses"`
	FlashWriteBytes   uint64 `json:"flash_write_bytes"`
	BackingReadBytes  uint64 `json:"backing_read_bytes"`
	BackingWriteBytes uint64 `json:"backing_write_bytes"`
	Barriers          uint64 `json:"barriers"`
}

// Tree holds the figures of the regular files at or below a path.
type Tree struct {
	File
	Files     uint64 `json:"files"`
	SizeBytes uint64 `json:"size_bytes"`
}

// Add counts one more file.
func (t *Tree) Add(f File, size int64) {
	t.Files++
	t.SizeBytes += uint64(size)
	t.CachedBytes += f.CachedBytes
	t.DirtyBytes += f.DirtyBytes
	t.ReadHits += f.ReadHits
	t.ReadMisses += f.ReadMisses
	t.FlashWriteBytes += f.FlashWriteBytes
	t.BackingReadBytes += f.BackingReadBytes
	t.BackingWriteBytes += f.BackingWriteBytes
	t.Barriers += f.Barriers
}

// Channel is the load on one channel of the modelled SSD.
type Channel struct {
	Operations  uint64  `json:"operations"`
	BusySeconds float64 `json:"busy_seconds"`
}

// Traffic is what the kernel has asked of the daemon.
type Traffic struct {
	ReadBytes      uint64    `json:"read_bytes"`
	WriteBytes     uint64    `json:"write_bytes"`
	ReadLatency    Histogram `json:"read_latency"`
	WriteLatency   Histogram `json:"write_latency"`
	BarrierLatency Histogram `json:"barrier_latency"`
}

// Process describes the daemon.
type Process struct {
	PID           int     `json:"pid"`
	UptimeSeconds float64 `json:"uptime_seconds"`
	Goroutines    uint64  `json:"goroutines"`
	HeapBytes     uint64  `json:"heap_bytes"`
	Descriptors   uint64  `json:"descriptors"`
}

// Mount holds a mount's totals.
type Mount struct {
	File
	Backing       string `json:"backing"`
	CacheDir      string `json:"cache_dir"`
	Policy        string `json:"policy"`
	WritePolicy   string `json:"write_policy"`
	Exclusive     bool   `json:"exclusive"`
	CapacityBytes uint64 `json:"capacity_bytes"`
	PinnedBytes   uint64 `json:"pinned_bytes"`
	// TreeBytes is what names and attributes take on flash, and TreeEntries how many are there.
	TreeBytes   uint64 `json:"tree_bytes"`
	TreeEntries uint64 `json:"tree_entries"`

	BackingCalls uint64 `json:"backing_calls"`
	// BackingWakeupCount counts them all. BackingWakeups holds the latest, oldest first.
	BackingWakeupCount uint64   `json:"backing_wakeup_count"`
	BackingWakeups     []Wakeup `json:"backing_wakeups"`

	WriteHits       uint64            `json:"write_hits"`
	WriteMisses     uint64            `json:"write_misses"`
	FlashWrites     uint64            `json:"flash_writes"`
	CopyForwards    uint64            `json:"copy_forwards"`
	ForcedEvictions uint64            `json:"forced_evictions"`
	DroppedFills    uint64            `json:"dropped_fills"`
	SlowBarriers    map[string]uint64 `json:"slow_barriers"`

	RAMCachedBytes uint64 `json:"ram_cached_bytes"`
	RAMHits        uint64 `json:"ram_hits"`
	RAMMisses      uint64 `json:"ram_misses"`

	FlashReadBytes     uint64    `json:"flash_read_bytes"`
	Erasures           uint64    `json:"erasures"`
	WriteAmplification float64   `json:"write_amplification"`
	DriveWritesPerDay  float64   `json:"drive_writes_per_day"`
	Channels           []Channel `json:"channels"`
	MaxDeviation       float64   `json:"max_deviation"`

	ChecksumErrors uint64 `json:"checksum_errors"`
	// Health is Healthy, or says what is wrong.
	Health       string       `json:"health"`
	BackingState BackingState `json:"backing_state"`
	SafeToRemove bool         `json:"safe_to_remove"`
	// Loading is set while a large cache is loaded behind the mount.
	Loading bool `json:"loading"`
	// The lists are cut short so that the whole fits in an extended attribute.
	FilesAtRisk []string `json:"files_at_risk"`
	SetAside    []string `json:"set_aside"`

	Traffic
	Process
}

// HideNames empties the lists that name files and processes, for a user who may not see them all.
func (m *Mount) HideNames() {
	m.FilesAtRisk, m.SetAside, m.BackingWakeups = []string{}, []string{}, []Wakeup{}
}

// Healthy is the Health of a mount whose devices both work.
const Healthy = "ok"

// BackingState says whether backing answers.
type BackingState string

const (
	// BackingOK means that backing answers, or has not been asked.
	BackingOK BackingState = "ok"
	// BackingAway means that calls fail, as on a soft mount whose server is down.
	BackingAway BackingState = "away"
	// BackingHung means that calls wait, as on a hard mount whose server is down.
	BackingHung BackingState = "hung"
)

// Missing reports whether backing is away or hung. An older daemon reports no state.
func (s BackingState) Missing() bool { return s == BackingAway || s == BackingHung }

// Wakeup is a call on backing that followed a long silence.
type Wakeup struct {
	Time      time.Time `json:"time"`
	Operation string    `json:"operation"`
	// Path is relative to backing, as it was when the daemon opened the file.
	Path string `json:"path"`
	Caller
}

// Caller is the process for which a call on backing was made.
type Caller struct {
	PID int `json:"pid"`
	// Command is the process's name, or empty if it had ended.
	Command string `json:"process"`
}

// Busy is the traffic of one file over some time.
type Busy struct {
	Path       string `json:"path"`
	ReadBytes  uint64 `json:"read_bytes"`
	WriteBytes uint64 `json:"write_bytes"`
}

// Field picks one field out of a JSON object: a number in decimal, a string
// without its quotes, anything else as JSON.
func Field(object []byte, name string) ([]byte, bool) {
	var fields map[string]json.RawMessage
	if json.Unmarshal(object, &fields) != nil {
		return nil, false
	}
	value, ok := fields[name]
	if !ok {
		return nil, false
	}
	var text string
	if value[0] == '"' && json.Unmarshal(value, &text) == nil {
		return []byte(text), true
	}
	// JSON writes a very small fraction with an exponent.
	if x, err := strconv.ParseFloat(string(value), 64); err == nil && x < 1 {
		return strconv.AppendFloat(nil, x, 'f', -1, 64), true
	}
	return value, true
}
