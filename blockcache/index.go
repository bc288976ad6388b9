package blockcache

import (
	"iter"
	"math"
	"slices"

	"github.com/hybridfs/hybridfs/policy"
)

type (
	fileID  = policy.FileID
	blockNo = policy.BlockNo
)

const endOfBlocks = blockNo(math.MaxUint64)

// slot numbers the pages of all containers together.
type slot uint32

// extent maps consecutive blocks to consecutive slots of one container.
type extent struct {
	block blockNo
	slot  slot
	count uint32
}

func (e extent) end() blockNo { return e.block + blockNo(e.count) }

func (e extent) has(b blockNo) bool { return e.block <= b && b < e.end() }

// from drops the part of the extent that lies before b.
func (e extent) from(b blockNo) extent {
	if b <= e.block {
		return e
	}
	skip := uint32(b - e.block)
	return extent{b, e.slot + slot(skip), e.count - skip}
}

const (
	leafExtents = 64
	branchKids  = 64
	// Leaves grow in steps this small, since their slack is most of the index's overhead.
	leafStep = 8
)

// index is one file's B+ tree of extents. Every extent lies wholly within its
// leaf's range of blocks. The zero value is empty.
type index struct {
	root *indexNode
	// leaf was used last, and covers [lo, hi). Runs of blocks skip the descent.
	leaf   *indexNode
	lo, hi blockNo
}

// indexNode is a leaf of extents, or a branch.
type indexNode struct {
	extents []extent
	*branch
}

// branch sends the blocks from firsts[i] on to kids[i]. firsts[0] is never compared.
type branch struct {
	firsts []blockNo
	kids   []*indexNode
}

func (br *branch) kidFor(b blockNo) int {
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

// seek returns b's leaf and the position of the first extent that ends after b.
func (x *index) seek(b blockNo) (*indexNode, int) {
	if x.leaf == nil || b < x.lo || b >= x.hi {
		n, lo, hi := x.root, blockNo(0), endOfBlocks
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
		x.leaf, x.lo, x.hi = n, lo, hi
	}
	extents := x.leaf.extents
	lo, hi := 0, len(extents)
	for lo < hi {
		if mid := int(uint(lo+hi) >> 1); extents[mid].end() <= b {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return x.leaf, lo
}

func (x *index) get(b blockNo) (slot, bool) {
	if x.root == nil {
		return 0, false
	}
	leaf, i := x.seek(b)
	if i == len(leaf.extents) || leaf.extents[i].block > b {
		return 0, false
	}
	e := leaf.extents[i]
	return e.slot + slot(b-e.block), true
}

// next returns the first mapped blocks at or after b.
func (x *index) next(b blockNo) (extent, bool) {
	for x.root != nil && b != endOfBlocks {
		if leaf, i := x.seek(b); i < len(leaf.extents) {
			return leaf.extents[i].from(b), true
		}
		b = x.hi
	}
	return extent{}, false
}

// between yields the extents in [from, to). The loop may change the index.
func (x *index) between(from, to blockNo) iter.Seq[extent] {
	return func(yield func(extent) bool) {
		for from < to {
			e, ok := x.next(from)
			if !ok || e.block >= to {
				return
			}
			e.count = uint32(min(e.end(), to) - e.block)
			if !yield(e) {
				return
			}
			from = e.end()
		}
	}
}

// put maps b to s, in place of what it was mapped to.
func (x *index) put(b blockNo, s slot) {
	if x.root == nil {
		x.root = new(indexNode)
	}
	leaf, i := x.seek(b)
	if i < len(leaf.extents) && leaf.extents[i].block <= b {
		if e := &leaf.extents[i]; e.count == 1 && !leaf.continues(i, b, s) {
			e.slot = s
			return
		}
		i = leaf.cut(i, b)
	}
	if leaf.continues(i, b, s) {
		leaf.extents[i-1].count++
	} else {
		leaf.insert(i, extent{b, s, 1})
	}
	x.rebalance(leaf, b)
}

// take unmaps b.
func (x *index) take(b blockNo) (slot, bool) {
	if x.root == nil {
		return 0, false
	}
	leaf, i := x.seek(b)
	if i == len(leaf.extents) || leaf.extents[i].block > b {
		return 0, false
	}
	s := leaf.extents[i].from(b).slot
	leaf.cut(i, b)
	x.rebalance(leaf, b)
	return s, true
}

// continues reports whether b at s extends the extent before position i.
func (n *indexNode) continues(i int, b blockNo, s slot) bool {
	if i == 0 {
		return false
	}
	e := n.extents[i-1]
	return e.end() == b && e.slot+slot(e.count) == s
}

// cut removes b from extent i, and returns the position at which b would go.
func (n *indexNode) cut(i int, b blockNo) int {
	e := &n.extents[i]
	switch {
	case e.count == 1:
		n.extents = append(n.extents[:i], n.extents[i+1:]...)
		return i
	case b == e.block:
		*e = e.from(b + 1)
		return i
	case b == e.end()-1:
		e.count--
	default:
		tail := e.from(b + 1)
		e.count = uint32(b - e.block)
		n.insert(i+1, tail)
	}
	return i + 1
}

func (n *indexNode) insert(i int, e extent) {
	have := len(n.extents)
	if have == cap(n.extents) {
		n.extents = append(make([]extent, 0, have+min(have+1, leafStep)), n.extents...)
	}
	n.extents = n.extents[:have+1]
	copy(n.extents[i+1:], n.extents[i:])
	n.extents[i] = e
}

// rebalance restores the size limits on the path to b, after its leaf changed.
func (x *index) rebalance(leaf *indexNode, b blockNo) {
	size := len(leaf.extents)
	if cap(leaf.extents) > size+2*leafStep {
		leaf.extents = slices.Clone(leaf.extents)
	}
	if size <= leafExtents && (size > leafExtents/8 || leaf == x.root && size > 0) {
		return
	}
	x.leaf = nil
	top := &branch{firsts: []blockNo{0}, kids: []*indexNode{x.root}}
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
		x.root = &indexNode{branch: top}
	}
}

// mend splits, merges or removes the nodes on the path to b.
func (br *branch) mend(b blockNo) {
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
		br.add(i+1, right.firsts[0], &indexNode{branch: right})
	case kid.branch != nil:
		if len(kid.kids) == 0 {
			br.remove(i)
		}
	case len(kid.extents) > leafExtents:
		half := len(kid.extents) / 2
		right := slices.Clone(kid.extents[half:])
		kid.extents = slices.Clone(kid.extents[:half])
		br.add(i+1, right[0].block, &indexNode{extents: right})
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
	br.firsts[i] = right.extents[0].block
}

func (br *branch) add(i int, first blockNo, kid *indexNode) {
	br.firsts = slices.Insert(br.firsts, i, first)
	br.kids = slices.Insert(br.kids, i, kid)
}

func (br *branch) remove(i int) {
	br.firsts = slices.Delete(br.firsts, i, i+1)
	br.kids = slices.Delete(br.kids, i, i+1)
}
