package placement

import (
	"cmp"
	"math"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

// defaultSpare is the share of space beyond the capacity that lets reclaim find victims with dead pages.
const defaultSpare = 0.07

// needs is what a kind of policy asks of a device.
type needs struct {
	spare float64
	// open counts the containers that are open in the steady state, and hold nothing that counts.
	open int
	// streamBlocks, unless 0, is the length from which a sequential write should bypass the log.
	streamBlocks int
}

func needsOf(spec policy.Spec, geo flashdev.Geometry) needs {
	if spec.Buckets() {
		// Its open containers are the cache, and it copies nothing forward.
		return needs{open: 1, streamBlocks: spec.BucketBlocks(geo.Pages)}
	}
	return needs{spare: defaultSpare, open: spec.Streams(geo.Containers)}
}

// fillable counts the containers that are neither free nor still open in the steady state.
func fillable(spec policy.Spec, geo flashdev.Geometry) int {
	return geo.Containers - flashlog.ReservesOf(geo.Containers).Goal - needsOf(spec, geo).open
}

// CapacityOf is the blocks that a policy may keep on a device.
func CapacityOf(spec policy.Spec, geo flashdev.Geometry) int {
	return int(float64(fillable(spec, geo)*flashlog.UsablePages(geo.Pages)) / (1 + needsOf(spec, geo).spare))
}

// GeometryFor is the smallest device, with containers of so many pages, on which a policy can keep capacity blocks. Zero spare picks the default.
func GeometryFor(spec policy.Spec, capacity, pages int, spare float64) flashdev.Geometry {
	geo := flashdev.Geometry{Pages: pages}
	spare = cmp.Or(spare, needsOf(spec, geo).spare)
	filled := int(math.Ceil(float64(capacity) * (1 + spare) / float64(flashlog.UsablePages(pages))))
	for geo.Containers = filled; fillable(spec, geo) < filled; {
		geo.Containers++
	}
	return geo
}

// StreamBytes is the length from which a sequential write is better off bypassing the log.
func StreamBytes(spec policy.Spec, geo flashdev.Geometry, capacity int) int64 {
	return cmp.Or(int64(needsOf(spec, geo).streamBlocks)*block.Size, min(32<<20, int64(capacity)*block.Size/4))
}
