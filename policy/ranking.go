package policy

// ranking is a binary heap of containers by a score that can change.
type ranking struct {
	heap []ranked
	// position is each container's index in heap plus one, or 0.
	position []int32
}

type ranked struct {
	container Container
	score     float64
}

func newRanking(containers int) ranking { return ranking{position: make([]int32, containers)} }

func (r *ranking) len() int { return len(r.heap) }

func (r *ranking) least() (c Container, score float64, ok bool) {
	if len(r.heap) == 0 {
		return 0, 0, false
	}
	return r.heap[0].container, r.heap[0].score, true
}

// set adds a container or changes its score.
func (r *ranking) set(c Container, score float64) {
	i := int(r.position[c]) - 1
	if i < 0 {
		i, r.heap = len(r.heap), append(r.heap, ranked{})
	}
	r.settle(i, ranked{c, score})
}

func (r *ranking) remove(c Container) {
	i, end := int(r.position[c])-1, len(r.heap)-1
	if i < 0 {
		return
	}
	last := r.heap[end]
	r.heap, r.position[c] = r.heap[:end], 0
	if i < end {
		r.settle(i, last)
	}
}

// settle fills the hole at i with x, which then rises or sinks to its place.
func (r *ranking) settle(i int, x ranked) {
	for ; i > 0 && x.score < r.heap[(i-1)/2].score; i = (i - 1) / 2 {
		r.put(i, r.heap[(i-1)/2])
	}
	for child := 2*i + 1; child < len(r.heap); i, child = child, 2*child+1 {
		if child+1 < len(r.heap) && r.heap[child+1].score < r.heap[child].score {
			child++
		}
		if x.score <= r.heap[child].score {
			break
		}
		r.put(i, r.heap[child])
	}
	r.put(i, x)
}

func (r *ranking) put(i int, x ranked) { r.heap[i], r.position[x.container] = x, int32(i+1) }
