package daemon

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"runtime/metrics"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/fs"
	"github.com/hybridfs/hybridfs/internal/base/escape"
	"github.com/hybridfs/hybridfs/internal/control/stats"
)

// maxListBytes keeps two lists of names, after JSON's escaping, well inside
// the 64 KiB of an extended attribute.
const maxListBytes = 3 << 10

// Totals returns the mount's figures, or an error once it is gone. Any goroutine may call it.
func (d *Daemon) Totals() (m stats.Mount, err error) {
	err = d.withVolume(context.Background(), func(context.Context) error {
		m = d.totals(d.mount.Traffic())
		return nil
	})
	return m, err
}

func (d *Daemon) totals(traffic stats.Traffic) stats.Mount {
	s, backing, activity := d.vol.Stats(), d.devices.disk.State(), d.devices.disk.Activity()
	m := stats.Mount{
		File:          fs.FileStats(s.Counters),
		Backing:       escape.UTF8(d.cfg.Backing),
		CacheDir:      escape.UTF8(d.cfg.CacheDir),
		Policy:        d.cfg.Cache.Policy.String(),
		WritePolicy:   d.cfg.Cache.WritePolicy.String(),
		Exclusive:     d.cfg.Exclusive,
		CapacityBytes: s.CapacityBytes,
		PinnedBytes:   s.PinnedBytes,
		TreeBytes:     s.TreeBytes,
		TreeEntries:   s.TreeEntries,

		BackingCalls:       activity.Calls,
		BackingWakeupCount: activity.Wakeups,
		BackingWakeups:     shortWakeups(activity.Latest),

		WriteHits:       s.WriteHits,
		WriteMisses:     s.WriteMisses,
		FlashWrites:     s.BlockWrites,
		CopyForwards:    s.CopyForwards,
		ForcedEvictions: s.ForcedEvictions,
		DroppedFills:    s.DroppedFills,
		SlowBarriers:    s.SlowBarriers,

		RAMCachedBytes: s.RAM.CachedBytes,
		RAMHits:        s.RAM.Hits,
		RAMMisses:      s.RAM.Misses,

		FlashReadBytes:     s.Flash.Reads * flashdev.PageSize,
		Erasures:           s.Flash.Erasures,
		WriteAmplification: s.WriteAmplification(),
		DriveWritesPerDay:  s.DriveWritesPerDay(),
		MaxDeviation:       s.Flash.MaxDeviation,

		ChecksumErrors: s.ChecksumErrors + s.UnreadableBlocks,
		Health:         health(s.Health, backing),
		BackingState:   backing,
		SafeToRemove:   s.SafeToRemove,
		Loading:        s.Loading,
		FilesAtRisk:    shortList(s.AtRisk),
		SetAside:       shortList(d.dir.AsideFiles()),

		Traffic: traffic,
		Process: d.process(),
	}
	for _, c := range s.Flash.Channels {
		m.Channels = append(m.Channels, stats.Channel{Operations: c.Operations, BusySeconds: c.Busy.Seconds()})
	}
	return m
}

// health adds to the volume's verdict, which knows of backing only through failed write-backs.
func health(ofVolume string, backing stats.BackingState) string {
	const failing = "backing failing"
	switch {
	case !backing.Missing() || strings.HasPrefix(ofVolume, failing):
		return ofVolume
	case ofVolume == stats.Healthy:
		return failing
	}
	return failing + ", " + ofVolume
}

func shortList(names []string) []string {
	list, size := []string{}, 0
	for i, name := range names {
		name = escape.UTF8(name)
		if len(name) > maxListBytes/2 {
			name = "..." + escape.UTF8(name[len(name)-maxListBytes/2:])
		}
		if size += len(name) + 1; size > maxListBytes {
			return append(list, fmt.Sprintf("... and %d more", len(names)-i))
		}
		list = append(list, name)
	}
	return list
}

func (d *Daemon) process() stats.Process {
	heap := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
	metrics.Read(heap)
	return stats.Process{
		PID:           os.Getpid(),
		UptimeSeconds: time.Since(d.started).Seconds(),
		Goroutines:    uint64(runtime.NumGoroutine()),
		HeapBytes:     heap[0].Value.Uint64(),
		Descriptors:   countDescriptors(),
	}
}

func countDescriptors() uint64 {
	const path = "/proc/self/fd"
	// Since Linux 6.2 the directory's size is the count.
	var st unix.Stat_t
	if unix.Stat(path, &st) == nil && st.Size > 0 {
		return uint64(st.Size)
	}
	entries, _ := os.ReadDir(path)
	return uint64(len(entries))
}
