package extent

import (
	"iter"
	"slices"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
)

const (
	leafExtents = 64
	branchKids  = 64
	// Leaves grow in steps this small, since their slack is most of the index's overhead.
	leafStep = 8
)

// Index is one file's B+ tree of extents. Every extent lies wholly within its
// leaf's range of blocks. The zero value is empty.
type Index struct {
	root *node
	// leaf was used last, and covers [lo, hi). Runs of blocks skip the descent.
	leaf   *node
	lo, hi block.No
}

// node is a leaf of extents, or a branch.
type node struct {
	extents []Extent
	*branch
}

// branch sends the blocks from firsts[i] on to kids[i]. firsts[0] is never compared.
type branch struct {
	firsts []block.No
	kids   []*node
}

func (br *branch) kidFor(b block.No) int {
	lo, hi := 1, len(br.firsts)
	for lo < hi {
		if mid := int(uint(lo+hi) >> 1); br.firsts[mid] <= b {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return lo - 1
}

// descend returns b's leaf, and the blocks that it covers.
func (x *Index) descend(b block.No) (n *node, lo, hi block.No) {
	n, hi = x.root, block.End
	for n.branch != nil {
		i := n.kidFor(b)
		if i > 0 {
			lo = n.firsts[i]
		}
		if i+1 < len(n.firsts) {
			hi = n.firsts[i+1]
		}
		n = n.kids[i]
	}
	return n, lo, hi
}

// search returns the position of the first extent that ends after b, and whether it holds b.
func (n *node) search(b block.No) (i int, holds bool) {
	lo, hi := 0, len(n.extents)
	for lo < hi {
		if mid := int(uint(lo+hi) >> 1); n.extents[mid].End() <= b {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return lo, lo < len(n.extents) && n.extents[lo].Block <= b
}

// seek moves the cursor to b's leaf, and searches it.
func (x *Index) seek(b block.No) (leaf *node, i int, holds bool) {
	if x.leaf == nil || b < x.lo || b >= x.hi {
		x.leaf, x.lo, x.hi = x.descend(b)
	}
	i, holds = x.leaf.search(b)
	return x.leaf, i, holds
}

// Get returns the block's slot, or None.
func (x *Index) Get(b block.No) Slot {
	if x.root != nil {
		if leaf, i, holds := x.seek(b); holds {
			return leaf.extents[i].From(b).Slot
		}
	}
	return None
}

// Peek returns the extent that starts at b. It leaves the cursor alone, so it may run beside any call but Replace.
func (x *Index) Peek(b block.No) (Extent, bool) {
	if x.root != nil {
		leaf, _, _ := x.descend(b)
		if i, holds := leaf.search(b); holds {
			return leaf.extents[i].From(b), true
		}
	}
	return Extent{}, false
}

// Next returns the first mapped blocks at or after b.
func (x *Index) Next(b block.No) (Extent, bool) {
	for x.root != nil && b != block.End {
		if leaf, i, _ := x.seek(b); i < len(leaf.extents) {
			return leaf.extents[i].From(b), true
		}
		b = x.hi
	}
	return Extent{}, false
}

// Within yields the extents in r. The loop may change the index.
func (x *Index) Within(r block.Range) iter.Seq[Extent] {
	return func(yield func(Extent) bool) {
		for from, to := r.From, r.To; from < to; {
			e, ok := x.Next(from)
			if !ok || e.Block >= to {
				return
			}
			e.Count = uint32(min(e.End(), to) - e.Block)
			if !yield(e) {
				return
			}
			from = e.End()
		}
	}
}

// Replace maps b to the slot to, if it is still mapped to from. Either may be None.
func (x *Index) Replace(b block.No, from, to Slot) bool {
	if x.root == nil {
		if from != None || to == None {
			return from == None
		}
		x.root = new(node)
	}
	leaf, i, holds := x.seek(b)
	if holds != (from != None) || holds && leaf.extents[i].From(b).Slot != from {
		return false
	}
	if holds {
		if e := &leaf.extents[i]; to != None && e.Count == 1 && !leaf.continues(i, b, to) {
			e.Slot = to
			return true
		}
		i = leaf.cut(i, b)
	}
	switch {
	case to == None:
	case leaf.continues(i, b, to):
		leaf.extents[i-1].Count++
	default:
		leaf.insert(i, Extent{b, to, 1})
	}
	x.rebalance(leaf, b)
	return true
}

// continues reports whether b at s extends the extent before position i.
func (n *node) continues(i int, b block.No, s Slot) bool {
	if i == 0 {
		return false
	}
	e := n.extents[i-1]
	return e.End() == b && e.Slot+Slot(e.Count) == s
}

// cut removes b from extent i, and returns the position at which b would go.
func (n *node) cut(i int, b block.No) int {
	e := &n.extents[i]
	switch {
	case e.Count == 1:
		n.extents = append(n.extents[:i], n.extents[i+1:]...)
		return i
	case b == e.Block:
		*e = e.From(b + 1)
		return i
	case b == e.End()-1:
		e.Count--
	default:
		tail := e.From(b + 1)
		e.Count = uint32(b - e.Block)
		n.insert(i+1, tail)
	}
	return i + 1
}

func (n *node) insert(i int, e Extent) {
	have := len(n.extents)
	if have == cap(n.extents) {
		n.extents = append(make([]Extent, 0, have+min(have+1, leafStep)), n.extents...)
	}
	n.extents = n.extents[:have+1]
	copy(n.extents[i+1:], n.extents[i:])
	n.extents[i] = e
}

// rebalance restores the size limits on the path to b, after its leaf changed.
func (x *Index) rebalance(leaf *node, b block.No) {
	size := len(leaf.extents)
	if cap(leaf.extents) > size+2*leafStep {
		leaf.extents = slices.Clone(leaf.extents)
	}
	if size <= leafExtents && (size > leafExtents/8 || leaf == x.root && size > 0) {
		return
	}
	x.leaf = nil
	top := &branch{firsts: []block.No{0}, kids: []*node{x.root}}
	top.mend(b)
	for len(top.kids) == 1 && top.kids[0].branch != nil {
		top = top.kids[0].branch
	}
	switch len(top.kids) {
	case 0:
		x.root = nil
	case 1:
		x.root = top.kids[0]
	default:
		x.root = &node{branch: top}
	}
}

// mend splits, merges or removes the nodes on the path to b.
func (br *branch) mend(b block.No) {
	i := br.kidFor(b)
	kid := br.kids[i]
	if kid.branch != nil {
		kid.mend(b)
	}
	switch {
	case kid.branch != nil && len(kid.kids) > branchKids:
		half := len(kid.kids) / 2
		right := &branch{slices.Clone(kid.firsts[half:]), slices.Clone(kid.kids[half:])}
		kid.branch = &branch{slices.Clone(kid.firsts[:half]), slices.Clone(kid.kids[:half])}
		br.add(i+1, right.firsts[0], &node{branch: right})
	case kid.branch != nil:
		if len(kid.kids) == 0 {
			br.remove(i)
		}
	case len(kid.extents) > leafExtents:
		half := len(kid.extents) / 2
		right := slices.Clone(kid.extents[half:])
		kid.extents = slices.Clone(kid.extents[:half])
		br.add(i+1, right[0].Block, &node{extents: right})
	case len(kid.extents) == 0:
		br.remove(i)
	case len(br.kids) > 1:
		br.merge(max(i, 1))
	}
}

// merge joins leaf i to the one before it, and shares their extents out again if they are too many.
func (br *branch) merge(i int) {
	left, right := br.kids[i-1], br.kids[i]
	all := slices.Concat(left.extents, right.extents)
	if len(all) <= leafExtents*3/4 {
		left.extents = all
		br.remove(i)
		return
	}
	half := len(all) / 2
	left.extents, right.extents = slices.Clone(all[:half]), slices.Clone(all[half:])
	br.firsts[i] = right.extents[0].Block
}

func (br *branch) add(i int, first block.No, kid *node) {
	br.firsts = slices.Insert(br.firsts, i, first)
	br.kids = slices.Insert(br.kids, i, kid)
}

func (br *branch) remove(i int) {
	br.firsts = slices.Delete(br.firsts, i, i+1)
	br.kids = slices.Delete(br.kids, i, i+1)
}
