package flashdev

import "container/heap"

// FreeList hands out free containers so that wear stays level. The zero value is ready.
type FreeList struct {
	heap wearHeap
	puts uint64
}

// Put adds a container that has been erased so many times.
func (l *FreeList) Put(c Container, erases uint32) {
	l.puts++
	heap.Push(&l.heap, freeContainer{container: c, erases: erases, turn: l.puts})
}

// Take removes the least worn container; among equals, the one that has waited longest.
func (l *FreeList) Take() (Container, bool) {
	if len(l.heap) == 0 {
		return 0, false
	}
	c := l.heap[0].container
	heap.Pop(&l.heap)
	return c, true
}

// Len counts the free containers.
func (l *FreeList) Len() int { return len(l.heap) }

type freeContainer struct {
	container Container
	erases    uint32
	turn      uint64
}

type wearHeap []freeContainer

func (h *wearHeap) Len() int      { return len(*h) }
func (h *wearHeap) Swap(i, j int) { (*h)[i], (*h)[j] = (*h)[j], (*h)[i] }
func (h *wearHeap) Push(x any)    { *h = append(*h, x.(freeContainer)) }

func (h *wearHeap) Less(i, j int) bool {
	a, b := (*h)[i], (*h)[j]
	return a.erases < b.erases || a.erases == b.erases && a.turn < b.turn
}

// Pop returns nothing, which spares an allocation: Take has read the top already.
func (h *wearHeap) Pop() any {
	*h = (*h)[:len(*h)-1]
	return nil
}
