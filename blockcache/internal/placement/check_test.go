package placement

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache/internal/block"
	"github.com/hybridfs/hybridfs/blockcache/internal/extent"
	"github.com/hybridfs/hybridfs/blockcache/internal/flashlog"
	"github.com/hybridfs/hybridfs/blockcache/internal/format"
)

// corruptions each put block 0 out of step. It is clean, and block 1 is dirty.
var corruptions = map[string]func(r *rig, f *File){
	"a live page that no index has":     func(_ *rig, f *File) { f.remap(0, f.index.Get(0), extent.None) },
	"an index entry for another's page": func(_ *rig, f *File) { f.remap(0, f.index.Get(0), f.index.Get(1)) },
	"an index entry for a dead page": func(r *rig, f *File) {
		k, page := r.pageOf(f, 0)
		r.log.SetPage(k, page, flashlog.Dead)
	},
	"a dirty page that no dirty set has": func(r *rig, f *File) {
		k, page := r.pageOf(f, 0)
		r.log.SetPage(k, page, flashlog.Dirty)
	},
	"a clean page in the dirty set": func(_ *rig, f *File) { f.Dirty().Replace(0, extent.None, f.index.Get(0)) },
	"a page that has lost its mark as kept": func(r *rig, f *File) {
		k, page := r.pageOf(f, 0)
		r.kept.of(k).Put(page, false)
	},
}

func rigToCorrupt(t *testing.T) (*rig, *File) {
	r := newUncheckedRig(t, "lru")
	f := r.newFile()
	r.store(f, block.Only(0), Always)
	r.store(f, block.Only(1), AsDirty)
	require.NoError(t, r.Check())
	return r, f
}

func TestCheckFindsABlockThatIsOutOfStep(t *testing.T) {
	for name, corrupt := range corruptions {
		r, f := rigToCorrupt(t)
		corrupt(r, f)
		require.ErrorIs(t, r.Check(), format.ErrCorrupt, name)
	}
}

func TestCheckFindsAWrongCount(t *testing.T) {
	r, f := rigToCorrupt(t)
	for _, count := range []*int{&r.totals.Live, &r.totals.Kept, &r.totals.Dirty, &r.totals.Pinned} {
		*count++
		require.ErrorIs(t, r.Check(), format.ErrCorrupt)
		*count--
	}
	f.live++
	require.ErrorIs(t, r.Check(), format.ErrCorrupt)
}
