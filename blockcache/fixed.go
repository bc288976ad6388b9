package blockcache

import (
	"math/bits"

	"github.com/hybridfs/hybridfs/policy"
)

// Fixed counts the live pages that are dirty or not the policy's.
func (h host) Fixed(id policy.Container) (pages int) {
	k := &h.containers[id]
	for i, live := range k.live {
		pages += bits.OnesCount64(live & (k.dirty[i] | ^k.kept[i]))
	}
	return pages
}
