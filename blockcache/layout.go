package blockcache

import (
	"cmp"
	"fmt"
	"math"

	"github.com/dustin/go-humanize"

	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

const (
	blockSize = flashdev.PageSize

	defaultPages = 512 // 2 MiB containers
	minPages     = 16
	maxPages     = 4096
	// Small caches get smaller containers, down to this, so that reclaim has a choice of victims.
	scaledPages  = 32
	defaultSpare = 0.07

	minBytes = 4 << 20
	// A page's number on the device must fit a slot.
	maxDevicePages = math.MaxUint32
)

// Layout is a device's shape and the blocks that a policy may keep on it.
type Layout struct {
	flashdev.Geometry
	Capacity int
}

// LayoutForBytes fits a cache, with its spare space and records, into size bytes.
func LayoutForBytes(size int64, spec policy.Spec) (Layout, error) {
	if size < minBytes {
		return Layout{}, fmt.Errorf("a cache of %s is too small to work; give it %s or more",
			humanize.IBytes(uint64(max(size, 0))), humanize.IBytes(minBytes))
	}
	total := size/blockSize - flashdev.Labels
	if total > maxDevicePages {
		return Layout{}, fmt.Errorf("a cache of %s is too large; the limit is 16 TiB", humanize.IBytes(uint64(size)))
	}
	pages := defaultPages
	for pages > scaledPages && total/int64(pages) < 120 {
		pages /= 2
	}
	return layoutOf(flashdev.Geometry{Containers: int(total / int64(pages)), Pages: pages}, spec), nil
}

// LayoutForBlocks finds the smallest device on which a policy can keep capacity
// blocks. Zero pages or spare pick the defaults.
func LayoutForBlocks(capacity int, spec policy.Spec, pages int, spare float64) Layout {
	if pages == 0 {
		for pages = defaultPages; pages > scaledPages && capacity/pages < 32; {
			pages /= 2
		}
	}
	spare = cmp.Or(spare, spareOf(spec))
	filled := int(math.Ceil(float64(capacity) * (1 + spare) / float64(usablePages(pages))))
	containers := filled
	for containers-heldBack(containers, spec) < filled {
		containers++
	}
	return Layout{flashdev.Geometry{Containers: containers, Pages: pages}, capacity}
}

func layoutOf(geo flashdev.Geometry, spec policy.Spec) Layout {
	filled := geo.Containers - heldBack(geo.Containers, spec)
	return Layout{geo, int(float64(filled*usablePages(geo.Pages)) / (1 + spareOf(spec)))}
}

func spareOf(spec policy.Spec) float64 {
	if spec.Buckets() {
		return 0
	}
	return defaultSpare
}

// usablePages leaves out what headers and the summary take when every block is a run of its own.
func usablePages(pages int) int { return pages - 3 - pages/128 }

// heldBack counts the containers that are free or still open in the steady state.
func heldBack(containers int, spec policy.Spec) int {
	open := spec.Streams(containers)
	if spec.Buckets() {
		open = 1
	}
	return reservesOf(containers).goal + open
}

// reserves are levels of the free list, in containers.
type reserves struct {
	// commit is kept for commits, which must be able to log every container's state.
	commit int
	// data is the level at which new blocks are no longer taken.
	data int
	// Reclaim starts at start and runs to goal, so that several victims share one sync.
	start, goal int
}

func reservesOf(containers int) reserves {
	commit := 1 + containers/4096
	batch := min(max(containers/256, 1), 8)
	return reserves{commit: commit, data: commit + 2, start: commit + 2 + batch, goal: commit + 2 + 2*batch}
}

func (l Layout) validate() error {
	switch {
	case l.Pages < minPages || l.Pages > maxPages:
		return fmt.Errorf("containers of %d pages are not possible; the range is %d to %d", l.Pages, minPages, maxPages)
	case l.Containers < 1 || l.Containers > maxDevicePages/l.Pages:
		return fmt.Errorf("a cache of %d containers is not possible; the limit is 16 TiB", l.Containers)
	case l.Capacity < 1 || l.Containers <= reservesOf(l.Containers).goal+1:
		return fmt.Errorf("a cache of %d containers is too small to work", l.Containers)
	}
	return nil
}
