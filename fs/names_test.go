package fs

import (
	"os"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fusetest"
	"github.com/hybridfs/hybridfs/internal/volume"
	"github.com/hybridfs/hybridfs/internal/volume/scout"
)

// emptyRoot notes that it was listed.
type emptyRoot struct {
	hdd.Handle
	listed bool
}

func (*emptyRoot) Stat() (hdd.Attr, error) { return hdd.Attr{}, nil }

func (r *emptyRoot) List() ([]hdd.Entry, error) {
	r.listed = true
	return nil, nil
}

func TestOnlyTheFirstUseOfADirectoryCanStartASweep(t *testing.T) {
	s := setup{Dir: fusetest.Dir(t, "backing"), Revalidate: modern.Revalidate}
	a := s.unmounted(t)
	found := func(name string) *volume.Node {
		require.NoError(t, os.Mkdir(s.Dir+"/backing/"+name, 0o755))
		dir, _, err := a.vol.Lookup(a.vol.Root(), name)
		require.NoError(t, err)
		return dir
	}
	sweeps := func(dir *volume.Node) bool {
		root := new(emptyRoot)
		a.scout = scout.New(root, offsetOf)
		defer a.scout.Searching("one")()
		defer a.scout.Searching("another")()
		require.Equal(t, fuse.OK, a.Lookup(nil, &fuse.InHeader{NodeId: uint64(dir.ID())}, "missing", new(fuse.EntryOut)))
		a.scout.Close()
		return root.listed
	}
	searched, listed := found("searched"), found("listed")
	assert.True(t, sweeps(searched))
	assert.False(t, sweeps(searched))
	_, err := a.vol.List(listed)
	require.NoError(t, err)
	assert.False(t, sweeps(listed))
	made, _, err := a.vol.Mkdir(a.vol.Root(), "made", 0o755, volume.Caller{})
	require.NoError(t, err)
	assert.False(t, sweeps(made))
}
