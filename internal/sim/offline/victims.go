package offline

import (
	"container/heap"

	"github.com/hybridfs/hybridfs/flashdev"
)

const notQueued = -1

// victimQueue is a heap of the sealed containers, the one with the fewest live blocks first.
type victimQueue struct {
	order []flashdev.Container
	live  []int // by container, the open one included
	index []int // by container, its place in order
}

func (q *victimQueue) kill(c flashdev.Container) {
	q.live[c]--
	if q.index[c] != notQueued {
		heap.Fix(q, q.index[c])
	}
}

func (q *victimQueue) Len() int           { return len(q.order) }
func (q *victimQueue) Less(i, j int) bool { return q.live[q.order[i]] < q.live[q.order[j]] }

func (q *victimQueue) Swap(i, j int) {
	q.order[i], q.order[j] = q.order[j], q.order[i]
	q.index[q.order[i]], q.index[q.order[j]] = i, j
}

func (q *victimQueue) Push(x any) {
	c, _ := x.(flashdev.Container)
	q.index[c] = len(q.order)
	q.order = append(q.order, c)
}

// Pop returns nothing: the caller has read the top already.
func (q *victimQueue) Pop() any {
	last := len(q.order) - 1
	q.index[q.order[last]] = notQueued
	q.order = q.order[:last]
	return nil
}
