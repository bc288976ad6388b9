package volume

import (
	"maps"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

// The SSD fails before it can take the settled mark back, so the next mount does not wait for it.
func TestRevokedBlocksStayRevokedWhenTheCacheLoadsBehindTheMount(t *testing.T) {
	revoked := revokedSet{}
	b := mountRevocable(t, fake.New(fake.Options{Personality: fake.SMB, FreshStats: true}), revoked, t.TempDir())
	f := b.create("f", blocksOf(1, 2))
	require.NoError(t, b.Flush(t.Context(), f, nil))
	b.requireContent(blocksOf(1, 2), "f")
	require.NoError(t, b.Step())
	_, err := f.inode.file.Write(blocksOf(2, 2), 0, blockcache.KeepMtime)
	require.NoError(t, err)

	var crashed *revocableState
	written := false
	b.machine.SetHook(func(c fake.Call) error {
		if written && crashed == nil && c.Device == fake.Backing && c.Op == "Sync" {
			crashed = &revocableState{b.machine.Kill(), maps.Clone(revoked)}
		}
		written = written || c.Device == fake.Backing && c.Op == "WriteAt"
		return failFlash(c)
	})
	b.sync("f")
	require.NotNil(t, crashed)

	// Each mount but the last is killed one stage further into loading.
	for stages := range 4 {
		m := crashed.machine
		next := mountWith(t, m, Options{
			Disk: m.Disk(), Revocations: crashed.revoked, LoadBehindBytes: 1,
			Cache: blockcache.Config{WritePolicy: blockcache.Persist, WritebackDelay: time.Hour, Manual: true},
		})
		require.True(t, stages > 1 || next.Stats().Loading)
		for range stages {
			require.NoError(t, next.StepLoad())
		}
		mountRevocable(t, m.Kill(), maps.Clone(crashed.revoked), t.TempDir()).requireContent(blocksOf(2, 2), "f")
		next.requireContent(blocksOf(2, 2), "f")
		crashed.machine = m.Kill()
	}
}
