package policy

// history remembers the marks of blocks that are not cached, for up to four
// capacities of misses. It keeps fingerprints, so it errs on fewer than one
// unknown block in a thousand, and when it is full it forgets the oldest.
//
// Neighbouring blocks with equal marks share a memo. Runs therefore cost
// 2 bytes per block of capacity, and scattered misses make it grow to 8.
type history struct {
	shards []historyShard
	base   int // buckets in a shard that has not grown
	hand   hand
	used   bool // set by the first put
}

// historyShard is small, so that allocating or doubling it is no pause.
type historyShard struct {
	buckets   []historyBucket // nil until it is needed
	doublings uint8
	// lost counts the young memos that were pushed out during this tick.
	lost int32
}

// historyBucket is one cache line.
type historyBucket [16]memo

// memo is some blocks of one aligned group. It is vacant if there are none.
type memo struct {
	fingerprint uint16
	blocks      uint8
	mark        mark
}

const (
	historyTicks   = 4 * ticksPerCapacity
	groupBlocks    = 8
	maxDoublings   = 2
	maxShardLength = 1024
)

func newHistory(capacity int) history {
	buckets := max(capacity*historyTicks/ticksPerCapacity/groupBlocks/len(historyBucket{}), 1)
	shards := (buckets + maxShardLength - 1) / maxShardLength
	base := buckets / shards
	return history{shards: make([]historyShard, shards), base: base, hand: newHand(shards*base, capacity)}
}

// locate finds the key's bucket. Doubling splits a bucket by the fingerprint's next bit.
func (h *history) locate(key Key) (*historyShard, *historyBucket, memo) {
	sum := hash(key.File, key.Block/groupBlocks)
	stop := uint32(sum >> 32 * uint64(h.hand.stops) >> 32)
	s := &h.shards[stop/uint32(h.base)]
	t := memo{fingerprint: uint16(sum), blocks: 1 << (key.Block % groupBlocks)}
	if s.buckets == nil {
		s.buckets = make([]historyBucket, h.base)
	}
	return s, &s.buckets[stop%uint32(h.base)<<s.doublings|uint32(t.fingerprint>>(16-s.doublings))], t
}

// take forgets a block and returns its mark, which is 0 if it is unknown.
func (h *history) take(key Key) mark {
	_, bucket, want := h.locate(key)
	for i := range bucket {
		if t := &bucket[i]; t.fingerprint == want.fingerprint && t.blocks&want.blocks != 0 {
			t.blocks &^= want.blocks
			return t.mark
		}
	}
	return 0
}

// put remembers a block that is not yet known.
func (h *history) put(key Key, m mark) {
	if m.age() >= historyTicks {
		return
	}
	s, bucket, fresh := h.locate(key)
	fresh.mark, h.used = m, true
	oldest, oldestAge := 0, -1
	for i := range bucket {
		t, age := &bucket[i], historyTicks
		if t.blocks != 0 {
			if t.fingerprint == fresh.fingerprint && t.mark == m {
				t.blocks |= fresh.blocks
				return
			}
			age = t.mark.age()
		}
		if age > oldestAge {
			oldest, oldestAge = i, age
		}
	}
	if oldestAge >= m.age() {
		bucket[oldest] = fresh
	}
	if oldestAge < historyTicks/2 {
		if s.lost++; int(s.lost) > len(s.buckets) && s.doublings < maxDoublings {
			s.double()
		}
	}
}

func (s *historyShard) double() {
	old := s.buckets
	s.buckets, s.lost = make([]historyBucket, 2*len(old)), 0
	s.doublings++
	for b := range old {
		for i, t := range old[b] {
			s.buckets[2*b+int(t.fingerprint>>(16-s.doublings)&1)][i] = t
		}
	}
}

// miss lets the time of one miss pass.
func (h *history) miss() { h.hand.miss(h.age) }

func (h *history) age(stop int) {
	s, b := &h.shards[stop/h.base], stop%h.base
	if s.buckets == nil {
		return
	}
	if b == 0 {
		s.lost = 0
	}
	for n := b << s.doublings; n < (b+1)<<s.doublings; n++ {
		for i := range s.buckets[n] {
			if t := &s.buckets[n][i]; t.mark.age() < historyTicks-1 {
				t.mark++
			} else {
				t.blocks = 0
			}
		}
	}
}
