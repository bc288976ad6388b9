package sim

import (
	"math/bits"
	"time"
)

// precisionBits bounds the error of a percentile to 1 part in 128.
const precisionBits = 7

// histogram holds latencies in buckets that widen with the value, like a float.
type histogram struct {
	buckets [(64 - precisionBits) << precisionBits]uint64
	count   uint64
	sum     float64
}

func (h *histogram) add(d time.Duration) {
	shift := max(0, bits.Len64(uint64(d))-precisionBits-1)
	h.buckets[shift<<precisionBits+int(d>>shift)]++
	h.count++
	h.sum += float64(d)
}

func (h *histogram) mean() time.Duration { return time.Duration(h.sum / float64(max(h.count, 1))) }

// percentile returns the lower bound of the bucket that holds it.
func (h *histogram) percentile(p uint64) time.Duration {
	var seen uint64
	for i, n := range &h.buckets {
		if seen += n; seen*100 >= h.count*p {
			shift := max(0, i>>precisionBits-1)
			return time.Duration(i-shift<<precisionBits) << shift
		}
	}
	return 0
}
