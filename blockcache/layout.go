package blockcache

import (
	"fmt"

	"github.com/dustin/go-humanize"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
	"github.com/hybridfs/hybridfs/blockcache/internal/placement"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

const (
	defaultPages = 512 // 2 MiB containers
	// Small caches get smaller containers, down to this, so that reclaim has a choice of victims.
	scaledPages = 32
	minBytes    = 4 << 20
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
	total := size/block.Size - flashdev.Labels
	if total > format.MaxDevicePages {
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
	return Layout{placement.GeometryFor(spec, capacity, pages, spare), capacity}
}

func layoutOf(geo flashdev.Geometry, spec policy.Spec) Layout {
	return Layout{geo, placement.CapacityOf(spec, geo)}
}

func (l Layout) validate() error {
	if err := flashlog.CheckGeometry(l.Geometry); err != nil || l.Capacity >= 1 {
		return err
	}
	return fmt.Errorf("a cache of %d containers is too small to work", l.Containers)
}
