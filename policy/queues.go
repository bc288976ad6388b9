package policy

// ref is the index of an entry in queues. The zero ref means none.
type ref uint32

// queueID numbers the queues of one queues value, from 0.
type queueID uint16

// entry is one key in one queue. It holds no pointer, so the collector never scans entries.
type entry struct {
	key        Key
	prev, next ref // towards the oldest and the newest entry of the queue
	chain      ref // the next entry in the hash bucket, or in the free list
	queue      queueID
	count      uint16 // the policy's own; 0 in a new entry
}

// queues is a set of keys, each in one of several queues ordered from oldest
// to newest. Every operation takes constant time, and memory grows with use.
//
// Entry 0 is unused. Entry q+1 closes the ring of queue q.
type queues struct {
	entries []entry
	buckets []ref // a power of two, at least twice the keys
	lengths []int
	keys    int
	free    ref
}

func newQueues(count int) queues {
	q := queues{entries: make([]entry, count+1), buckets: make([]ref, 64), lengths: make([]int, count)}
	for i := range count {
		head := ring(queueID(i))
		q.entries[head] = entry{prev: head, next: head}
	}
	return q
}

func ring(id queueID) ref { return ref(id) + 1 }

// hash mixes a key into 64 evenly spread bits.
func hash(file FileID, block BlockNo) uint64 {
	h := uint64(file)*0x9e3779b97f4a7c15 + uint64(block)
	h = (h ^ h>>32) * 0xd6e8feb86659fd93
	h = (h ^ h>>32) * 0xd6e8feb86659fd93
	return h ^ h>>32
}

// bucket keeps neighbouring blocks in neighbouring buckets, so a run shares cache lines.
func (q *queues) bucket(key Key) *ref {
	h := hash(key.File, key.Block>>4) + uint64(key.Block&15)
	return &q.buckets[h&uint64(len(q.buckets)-1)]
}

// at returns the entry, which stays valid until the next add.
func (q *queues) at(r ref) *entry { return &q.entries[r] }

func (q *queues) len(id queueID) int { return q.lengths[id] }

func (q *queues) find(key Key) ref {
	r := *q.bucket(key)
	for r != 0 && q.entries[r].key != key {
		r = q.entries[r].chain
	}
	return r
}

// oldest returns the first entry of a queue, or 0 if it is empty.
func (q *queues) oldest(id queueID) ref {
	if q.lengths[id] == 0 {
		return 0
	}
	return q.entries[ring(id)].next
}

// key lets queues hold containers.
func (c Container) key() Key { return Key{Block: BlockNo(c)} }

func (q *queues) oldestContainer(id queueID) Container {
	return Container(q.at(q.oldest(id)).key.Block)
}

// add makes an absent key the newest of a queue.
func (q *queues) add(key Key, id queueID) ref {
	if q.keys++; 2*q.keys > len(q.buckets) {
		q.grow()
	}
	r := q.free
	if r != 0 {
		q.free = q.entries[r].chain
	} else {
		r = ref(len(q.entries))
		q.entries = append(q.entries, entry{})
	}
	bucket := q.bucket(key)
	e := &q.entries[r]
	e.key, e.chain, e.count = key, *bucket, 0
	*bucket = r
	q.link(r, id)
	return r
}

// move makes an entry the newest of a queue.
func (q *queues) move(r ref, id queueID) {
	q.unlink(r)
	q.link(r, id)
}

// remove forgets an entry and returns its key.
func (q *queues) remove(r ref) Key {
	q.unlink(r)
	e := &q.entries[r]
	link := q.bucket(e.key)
	for *link != r {
		link = &q.entries[*link].chain
	}
	*link = e.chain
	e.chain, q.free = q.free, r
	q.keys--
	return e.key
}

// forget removes the key if it is present.
func (q *queues) forget(key Key) {
	if r := q.find(key); r != 0 {
		q.remove(r)
	}
}

// trim forgets the oldest entries of a queue until at most limit remain.
func (q *queues) trim(id queueID, limit int) {
	for q.lengths[id] > max(limit, 0) {
		q.remove(q.oldest(id))
	}
}

func (q *queues) link(r ref, id queueID) {
	e, head := &q.entries[r], &q.entries[ring(id)]
	e.prev, e.next, e.queue = head.prev, ring(id), id
	q.entries[head.prev].next = r
	head.prev = r
	q.lengths[id]++
}

func (q *queues) unlink(r ref) {
	e := &q.entries[r]
	q.entries[e.prev].next = e.next
	q.entries[e.next].prev = e.prev
	q.lengths[e.queue]--
}

func (q *queues) grow() {
	old := q.buckets
	q.buckets = make([]ref, 2*len(old))
	for _, r := range old {
		for r != 0 {
			e := &q.entries[r]
			next, bucket := e.chain, q.bucket(e.key)
			e.chain, *bucket = *bucket, r
			r = next
		}
	}
}
