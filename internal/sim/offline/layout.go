package offline

import (
	"cmp"
	"math"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/flashdev"
)

const (
	paperPages = 512 // 2 MiB
	paperSpare = 0.07
	// fewestContainers keeps the write buffer to an eighth of the cache, and gives reclaim a choice.
	fewestContainers = 32
)

// Layout returns the device for a capacity: the spare space, and one free
// container to reclaim into. With 0, pages and spare are the paper's, and
// containers are halved until a small cache has enough of them.
func Layout(capacity, pages int, spare float64) blockcache.Layout {
	if pages == 0 {
		for pages = paperPages; pages > 1 && capacity/pages < fewestContainers; {
			pages /= 2
		}
	}
	filled := max(int(math.Ceil(float64(capacity)*(1+cmp.Or(spare, paperSpare))/float64(pages))), capacity/pages+1)
	return blockcache.Layout{Geometry: flashdev.Geometry{Containers: filled + 1, Pages: pages}, Capacity: capacity}
}
