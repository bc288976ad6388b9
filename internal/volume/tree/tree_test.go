package tree

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/hdd"
)

func TestAMountReadsNothingAndALookupOneLeaf(t *testing.T) {
	s := newShelf()
	tree := New(s, Totals{})
	small, large := fill(tree, 3), fill(tree, 20_000)
	s.flush(tree, plenty)
	for _, k := range []Key{{Dir: small, Name: nameOf(1)}, {Dir: large, Name: nameOf(12_345)}, {Dir: large, Name: "missing"}} {
		cold, s := s.reopened()
		require.Zero(t, s.reads)
		require.Equal(t, tree.Get(k), cold.Get(k))
		require.NotEqual(t, Unknown, cold.Get(k).State)
		require.Equal(t, 1, s.reads, "%+v", k)
	}
}

func TestTheFirstNameAndOneChangeCostOneLeaf(t *testing.T) {
	s := newShelf()
	tree := New(s, Totals{})
	dir := fill(tree, 20_000)
	s.flush(tree, plenty)
	tree, s = s.reopened()
	var first string
	require.True(t, tree.List(dir, Start, Standard{Least: era}, func(n Name) bool { first = n.Name; return false }))
	require.Equal(t, 1, s.reads)
	e := tree.Get(Key{Dir: dir, Name: first})
	e.Attr.Mode++
	tree.Update(Key{Dir: dir, Name: first}, e)
	s.flush(tree, plenty)
	require.Equal(t, 1, s.writes)
	tree.Put(Key{Dir: dir, Name: first}, e)
	s.flush(tree, plenty)
	require.Equal(t, 1, s.writes, "what has not changed is not written")
}

func TestEntriesAreSmallInLargeAndSmallDirectories(t *testing.T) {
	for _, perDir := range []int{4, 100, 40_000} {
		s := newShelf()
		tree := New(s, Totals{})
		for range 40_000 / perDir {
			fill(tree, perDir)
		}
		s.flush(tree, plenty)
		bytes, entries := tree.Size()
		require.EqualValues(t, 40_000, entries)
		require.EqualValues(t, len(s.pages)*pageBytes, bytes)
		require.LessOrEqual(t, bytes/entries, uint64(150), "%d in each", perDir)
	}
}

func TestADamagedLeafIsAMissAndSparesTheOthers(t *testing.T) {
	s := newShelf()
	tree := New(s, Totals{})
	dir := fill(tree, 1000)
	s.flush(tree, plenty)
	numbers := s.Numbers()
	s.pages[numbers[len(numbers)-2]] = slices.Repeat([]byte{0xff}, pageBytes)
	tree, _ = s.reopened()
	states := map[State]int{}
	for i := range 1000 {
		states[tree.Get(Key{Dir: dir, Name: nameOf(i)}).State]++
	}
	require.Zero(t, states[Absent])
	require.Positive(t, states[Unknown])
	require.Greater(t, states[Described], 900)
	_, known := listAll(tree, dir)
	require.False(t, known)
}

func TestEvictionSparesWhatIsPinnedOrUsed(t *testing.T) {
	s := newShelf()
	tree := New(s, Totals{})
	pinned := Key{Dir: fill(tree, 500), Name: "pinned"}
	used := Key{Dir: fill(tree, 500), Name: nameOf(1)}
	e := fileEntry(tree, 1)
	e.Pinned = true
	tree.Put(pinned, e)
	for range 20 {
		s.flush(tree, 40)
		require.LessOrEqual(t, len(s.pages), 40)
		tree.Get(used)
		fill(tree, 100)
	}
	s.flush(tree, 40)
	tree, s = s.reopened()
	require.Equal(t, Described, tree.Get(used).State)
	s.flush(tree, 3)
	require.Equal(t, e, tree.Get(pinned))
	_, name, _ := tree.Locate(e.ID)
	require.Equal(t, "pinned", name)
	s.flush(tree, 0)
	require.Empty(t, s.pages)
}

func TestARefusedLeafIsKeptForTheNextFlush(t *testing.T) {
	s := newShelf()
	tree := New(s, Totals{})
	k := Key{Dir: fill(tree, 10), Name: nameOf(1)}
	s.refuses = true
	s.flush(tree, plenty)
	s.refuses = false
	s.flush(tree, plenty)
	cold, _ := s.reopened()
	require.Equal(t, Described, cold.Get(k).State)
}

func TestCleanLeavesStayWithinTheirRAM(t *testing.T) {
	s := newShelf()
	tree := New(s, Totals{})
	var dirs []ID
	for range 300 {
		dirs = append(dirs, fill(tree, 1000))
		if _, crowded := tree.Dirty(); crowded {
			s.flush(tree, plenty)
		}
	}
	s.flush(tree, plenty)
	for _, dir := range dirs {
		names, known := listAll(tree, dir)
		require.True(t, known)
		require.Len(t, names, 1000)
		require.LessOrEqual(t, tree.ram, maxResidentBytes+16*pageBytes)
	}
	require.Positive(t, s.reads)
}

func TestSpellingsThatBackingMayTakeForOne(t *testing.T) {
	tree := New(newShelf(), Totals{})
	dir := tree.NewID(true)
	setNames(tree, dir, "Makefile", "Été")
	for _, name := range []string{"makefile", "ÉTÉ"} {
		require.Equal(t, Unknown, tree.Get(Key{Dir: dir, Name: name}).State)
		require.Equal(t, Absent, tree.Get(Key{Dir: dir, Name: name, Exact: true}).State)
	}
	tree.Put(Key{Dir: dir, Name: "makefile"}, Entry{State: Absent, Era: era})
	require.Equal(t, Absent, tree.Get(Key{Dir: dir, Name: "makefile"}).State)

	tree.Put(Key{Dir: dir, Name: "MAKEFILE"}, fileEntry(tree, 1))
	for _, name := range []string{"Makefile", "makefile"} {
		require.Equal(t, Unknown, tree.Get(Key{Dir: dir, Name: name}).State)
	}
	_, known := listAll(tree, dir)
	require.False(t, known, "backing may list either spelling")
}

func TestTheNamesOfAFileShareItsEntry(t *testing.T) {
	tree := New(newShelf(), Totals{})
	one, other := Key{Dir: tree.NewID(true), Name: "one"}, Key{Dir: tree.NewID(true), Name: "other"}
	e := fileEntry(tree, 1)
	e.Linked, e.Attr.Nlink = true, 2
	tree.Put(one, e)
	tree.Put(other, e)
	e.Attr.Size++
	tree.Update(one, e)
	require.Equal(t, e, tree.Get(other))
	tree.VoidLinked(e.Attr.ID)
	require.Zero(t, tree.Get(one).Era)

	tree.Remove(other)
	tree.Update(one, e)
	dir, name, _ := tree.Locate(e.ID)
	require.Equal(t, one, Key{Dir: dir, Name: name})

	stranger := e
	stranger.ID = tree.NewID(false)
	tree.Put(other, stranger)
	require.Equal(t, Listed, tree.Get(one).State, "another file has taken its number")
}

func TestHandlesFollowRenamesAndEndWithTheFile(t *testing.T) {
	tree := New(newShelf(), Totals{})
	a, b := Key{Dir: Root, Name: "a"}, Key{Dir: tree.NewID(true), Name: "b"}
	first, second := fileEntry(tree, 1), fileEntry(tree, 2)
	requireAt := func(want Key, id ID) {
		t.Helper()
		dir, name, _ := tree.Locate(id)
		require.Equal(t, want, Key{Dir: dir, Name: name})
	}
	tree.Put(a, first)
	tree.Put(b, second)
	tree.Put(a, second)
	tree.Put(b, first)
	requireAt(b, first.ID)
	requireAt(a, second.ID)
	tree.Remove(a)
	requireAt(Key{}, second.ID)
	requireAt(Key{}, 1<<63|2)
	tree.Update(a, second)
	require.Equal(t, Unknown, tree.Get(a).State, "an update brings no name back")
}

func TestEachDoubtVoidsItsScope(t *testing.T) {
	const usable = era - 1
	for scope, want := range map[Scope]struct {
		file, other, subdir Era
		lists               bool
	}{
		OfTimes: {usable, era, era, true}, OfContent: {0, era, era, true}, OfAttributes: {0, era, era, true},
		OfName: {0, era, era, false}, OfFiles: {0, 0, era, false},
	} {
		tree := New(newShelf(), Totals{})
		dir, beside := fill(tree, 2), fill(tree, 1)
		k, subdir := Key{Dir: dir, Name: nameOf(0)}, Key{Dir: dir, Name: "subdir"}
		tree.Put(subdir, Entry{State: Described, Era: era, ID: beside, Attr: hdd.Attr{Mode: syscall.S_IFDIR}})
		tree.Void(DecodeDoubt(k.Doubt(scope).Append(nil)), usable)
		require.Equal(t, []Era{want.file, want.other, want.subdir, era},
			[]Era{tree.Get(k).Era, tree.Get(Key{Dir: dir, Name: nameOf(1)}).Era, tree.Get(subdir).Era, tree.Get(Key{Dir: beside, Name: nameOf(0)}).Era}, "scope %d", scope)
		_, lists := listAll(tree, dir)
		require.Equal(t, want.lists, lists, "scope %d", scope)
	}
	require.Equal(t, OfEverything, DecodeDoubt([]byte{0x80}).Scope)
}

func TestAQuestionedNameSpoilsOnlySureListings(t *testing.T) {
	tree := New(newShelf(), Totals{})
	dir := fill(tree, 3)
	tree.Question(Key{Dir: dir, Name: "perhaps"}, era-1)
	require.Equal(t, Entry{State: Absent, Era: era - 1, Unsure: true}, tree.Get(Key{Dir: dir, Name: "perhaps"}))
	_, known := listAll(tree, dir)
	require.False(t, known)
	require.True(t, tree.List(dir, Start, Standard{Least: era}, func(Name) bool { return true }))
}

func TestWhatDoesNotFitALeafIsUnknown(t *testing.T) {
	s := newShelf()
	tree := New(s, Totals{})
	dir := tree.NewID(true)
	// All spellings have one position.
	spellings := []string{"neighbour"}
	for i := range 64 {
		spellings = append(spellings, strings.NewReplacer("0", "a", "1", "A").Replace(fmt.Sprintf("%0250b", i)))
	}
	setNames(tree, dir, spellings...)
	s.flush(tree, plenty)
	require.Equal(t, Unknown, tree.Get(Key{Dir: dir, Name: spellings[1], Exact: true}).State)
	require.Equal(t, Listed, tree.Get(Key{Dir: dir, Name: "neighbour"}).State)

	e := fileEntry(tree, 1)
	e.Extras = Extras{Era: era, Complete: true, Target: strings.Repeat("t", 4000), Xattrs: []Xattr{{Described, "user.big", strings.Repeat("v", 4000)}}}
	tree.Put(Key{Dir: dir, Name: "big"}, e)
	require.Equal(t, Extras{Era: era, Complete: true, Xattrs: []Xattr{{State: Listed, Name: "user.big"}}}, tree.Get(Key{Dir: dir, Name: "big"}).Extras)
}

func TestAListingGoesOnAfterAnyOffset(t *testing.T) {
	tree := New(newShelf(), Totals{})
	dir := fill(tree, 500)
	var entries []hdd.Entry
	for i := range 500 {
		entries = append(entries, hdd.Entry{Name: nameOf(i)})
	}
	after := Start
	for _, want := range InOrder(entries) {
		tree.List(dir, after, Standard{Least: era}, func(n Name) bool {
			require.Equal(t, []any{want.Name, want.Offset}, []any{n.Name, n.Offset})
			after = n.Offset
			return false
		})
		require.Equal(t, want.Offset, after)
	}
	for _, beyond := range []Offset{after, 1<<63 - 1, 1<<64 - 1} {
		require.True(t, tree.List(dir, beyond, Standard{Least: era}, func(Name) bool { t.Error("a name follows the last"); return true }))
	}
}

func TestCollidingNamesGetOffsetsOfTheirOwn(t *testing.T) {
	list := order([]Name{{Entry: hdd.Entry{Name: "b"}, Offset: 9}, {Entry: hdd.Entry{Name: "a"}, Offset: 9}, {Entry: hdd.Entry{Name: "a"}, Offset: 9}})
	require.Equal(t, []Name{{Entry: hdd.Entry{Name: "a"}, Offset: 9}, {Entry: hdd.Entry{Name: "b"}, Offset: 10}}, list)
}

// truth is what directories hold: the size of the file under each name.
type truth map[Key]int64

// judge lets the tree know less than the truth, or any of several, but nothing else.
func judge(t *testing.T, tree *Tree, keys []Key, truths ...truth) (known int) {
	for _, k := range keys {
		if e := tree.Get(k); e.State != Unknown {
			known++
			require.True(t, slices.ContainsFunc(truths, func(sizes truth) bool {
				size, exists := sizes[k]
				return e.Exists() == exists && (e.State != Described || e.Attr.Size == size)
			}), "%+v is %+v", k, e)
		}
	}
	return known
}

func TestAFlushCanBeCutShortAnywhere(t *testing.T) {
	known, cuts := 0, 0
	for seed := range uint64(6) {
		rng, s := rand.New(rand.NewPCG(seed, 1)), newShelf()
		tree, room := New(s, Totals{}), []int{4, 12, plenty}[seed%3]
		var keys []Key
		for range 4 {
			dir := tree.NewID(true)
			for i := range 120 {
				keys = append(keys, Key{Dir: dir, Name: nameOf(i) + strings.Repeat("x", rng.IntN(100))})
			}
		}
		now := truth{}
		for range 12 {
			before, removes := maps.Clone(now), rng.IntN(4)
			for range rng.IntN(300) {
				switch k := keys[rng.IntN(len(keys))]; {
				case rng.IntN(50) == 0:
					var names []string
					for other := range now {
						if other.Dir == k.Dir {
							names = append(names, other.Name)
						}
					}
					setNames(tree, k.Dir, names...)
				case rng.IntN(4) < removes:
					delete(now, k)
					tree.Remove(k)
				default:
					e := fileEntry(tree, 1)
					e.Attr.Size = rng.Int64N(1 << 40)
					now[k] = e.Attr.Size
					tree.Put(k, e)
				}
			}
			s.after = func() {
				cold, _ := s.reopened()
				judge(t, cold, keys, before, now)
				cuts++
			}
			s.flush(tree, room)
			cold, _ := s.reopened()
			known += judge(t, cold, keys, now)
			if judge(t, tree, keys, now); rng.IntN(3) == 0 {
				tree = New(s, s.totals)
			}
		}
	}
	require.Greater(t, known, 5000)
	require.Greater(t, cuts, 500)
}

func TestFlushesRunBesideChanges(t *testing.T) {
	s := newShelf()
	tree := New(s, Totals{})
	var workers sync.WaitGroup
	dirs := make([]ID, 4)
	for i := range dirs {
		workers.Go(func() { dirs[i] = fill(tree, 2000) })
	}
	workers.Go(func() {
		for range 100 {
			s.flush(tree, plenty)
		}
	})
	workers.Wait()
	s.flush(tree, plenty)
	cold, _ := s.reopened()
	for _, dir := range dirs {
		names, known := listAll(cold, dir)
		require.True(t, known)
		require.Len(t, names, 2000)
	}
}

func TestErasOfSuccessiveMounts(t *testing.T) {
	first := Eras{}.Next(false, false)
	require.Equal(t, Eras{Mount: 2, Trusted: 2, Usable: 1}, first)
	require.Equal(t, Eras{Mount: 4, Trusted: 2, Usable: 1}, first.Next(true, false))
	require.Equal(t, Eras{Mount: 4, Trusted: 4, Usable: 1}, first.Next(false, false))
	require.Equal(t, Eras{Mount: 4, Trusted: 4, Usable: 3}, first.Next(true, true))
}
