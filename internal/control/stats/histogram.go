package stats

import (
	"math/bits"
	"sync/atomic"
	"time"
)

const (
	buckets    = 20
	firstBound = 16 * time.Microsecond
)

// Histogram counts durations. Bucket i holds those above Bound(i-1), up to
// Bound(i); the last also holds all that are longer.
type Histogram struct {
	Buckets    [buckets]uint64 `json:"buckets"`
	SumSeconds float64         `json:"sum_seconds"`
}

// Bound is the upper end of a bucket.
func Bound(bucket int) time.Duration { return firstBound << bucket }

// Count is the number of durations.
func (h Histogram) Count() uint64 {
	var n uint64
	for _, c := range h.Buckets {
		n += c
	}
	return n
}

// Since returns what was counted after an earlier snapshot.
func (h Histogram) Since(earlier Histogram) Histogram {
	for i, c := range earlier.Buckets {
		h.Buckets[i] -= c
	}
	h.SumSeconds -= earlier.SumSeconds
	return h
}

// Mean is 0 for an empty histogram.
func (h Histogram) Mean() time.Duration {
	return time.Duration(h.SumSeconds / float64(max(h.Count(), 1)) * float64(time.Second))
}

// Quantile returns the bound of the bucket in which the share q is reached.
func (h Histogram) Quantile(q float64) time.Duration {
	want := q * float64(h.Count())
	var seen uint64
	for i, c := range h.Buckets {
		if seen += c; c > 0 && float64(seen) >= want {
			return Bound(i)
		}
	}
	return 0
}

// Recorder fills a Histogram without a lock. The zero value is ready.
type Recorder struct {
	buckets [buckets]atomic.Uint64
	sum     atomic.Int64
}

// Since counts the time that has passed since start.
func (r *Recorder) Since(start time.Time) { r.add(time.Since(start)) }

func (r *Recorder) add(d time.Duration) {
	bucket := bits.Len64(uint64(max(d-1, 0) / firstBound))
	r.buckets[min(bucket, buckets-1)].Add(1)
	r.sum.Add(int64(d))
}

// Histogram returns a snapshot.
func (r *Recorder) Histogram() Histogram {
	h := Histogram{SumSeconds: time.Duration(r.sum.Load()).Seconds()}
	for i := range r.buckets {
		h.Buckets[i] = r.buckets[i].Load()
	}
	return h
}
