package volume

import (
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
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
	b := newBench(t, blockcache.Flush)
	found := func(name string) *Node {
		require.NoError(t, b.machine.Outsider().Root().Mkdir(name, 0o755))
		return b.node(name)
	}
	sweeps := func(dir *Node) bool {
		root := new(emptyRoot)
		b.scout = scout.New(root, func(string) uint64 { return 0 })
		defer b.scout.Searching("one")()
		defer b.scout.Searching("another")()
		_, _, err := b.Lookup(dir, "missing")
		require.ErrorIs(t, err, syscall.ENOENT)
		b.scout.Close()
		return root.listed
	}
	searched, listed := found("searched"), found("listed")
	assert.True(t, sweeps(searched))
	assert.False(t, sweeps(searched))
	_, err := b.List(listed)
	require.NoError(t, err)
	assert.False(t, sweeps(listed))
	made, _, err := b.Mkdir(b.Root(), "made", 0o755, Caller{})
	require.NoError(t, err)
	assert.False(t, sweeps(made))
}
