package volume_test

import (
	"bytes"
	"context"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/crashtest/fake"
	"github.com/hybridfs/hybridfs/internal/volume"
)

func openLoadingBehind(t *testing.T, m *fake.Machine) *volume.Volume {
	v, err := volume.Open(volume.Options{
		Disk: m.Disk(), Store: m.Store(), CacheSize: 4 << 20, LoadBehindBytes: 1,
		Cache: blockcache.Config{WritePolicy: blockcache.Persist, WritebackDelay: time.Hour, Now: m.Now, Manual: true},
	})
	require.NoError(t, err)
	return v
}

func readWhole(t *testing.T, v *volume.Volume, name string) (*volume.Node, []byte) {
	n, attr, err := v.Lookup(v.Root(), name)
	require.NoError(t, err)
	p := make([]byte, attr.Size)
	_, err = v.Read(n, p, 0)
	require.NoError(t, err)
	return n, p
}

// warmCache returns a machine whose settled cache holds the files "same" and "changed".
func warmCache(t *testing.T, content []byte) *fake.Machine {
	m := fake.New(fake.Options{})
	require.NoError(t, m.WriteFile("same", content))
	require.NoError(t, m.WriteFile("changed", content))
	v := openLoadingBehind(t, m)
	require.NoError(t, v.Warm(context.Background(), v.Root(), nil))
	require.NoError(t, v.Close(nil))
	return m
}

// holdLoading blocks reads of containers until the result is sent the error to give them.
func holdLoading(m *fake.Machine) chan<- error {
	release := make(chan error, 1)
	m.SetHook(func(call fake.Call) error {
		if call.Device != fake.Flash || call.Effect != fake.Reads || call.Off == 0 {
			return nil
		}
		err := <-release
		release <- err
		return err
	})
	return release
}

func TestReadsAreServedWhileTheCacheLoads(t *testing.T) {
	old, fresh := bytes.Repeat([]byte{1}, 8192), bytes.Repeat([]byte{2}, 8192)
	m := warmCache(t, old)
	release := holdLoading(m)
	v := openLoadingBehind(t, m)
	same, got := readWhole(t, v, "same")
	require.Equal(t, old, got)
	readWhole(t, v, "changed")
	require.NoError(t, m.WriteFile("changed", fresh))
	early, got := readWhole(t, v, "changed")
	require.Equal(t, fresh, got)
	require.True(t, v.Stats().Loading)
	require.Equal(t, "ok", v.Stats().Health)

	release <- nil
	_, err := v.Write(same, []byte{1}, 0)
	require.NoError(t, err)
	require.False(t, v.Stats().Loading)
	_, got = readWhole(t, v, "same")
	require.Equal(t, old, got)
	require.Zero(t, v.Counters(same).ReadMisses, "a file that was already open finds its blocks")
	_, got = readWhole(t, v, "changed")
	require.Equal(t, fresh, got)
	require.NoError(t, m.WriteFile("changed", old))
	late, _ := readWhole(t, v, "changed")
	require.NotEqual(t, early.ID(), late.ID())
	require.NoError(t, v.Close(nil))
}

func TestACacheWithDirtyDataIsLoadedBeforeTheMount(t *testing.T) {
	m := warmCache(t, []byte("old"))
	v := openLoadingBehind(t, m)
	n, _ := readWhole(t, v, "same")
	_, err := v.Write(n, []byte("new"), 0)
	require.NoError(t, err)
	require.NoError(t, v.Sync(n))
	crashed := m.PowerCut(0)
	m.SetHook(func(call fake.Call) error {
		if call.Device == fake.Backing && call.Effect == fake.Writes {
			return syscall.EIO
		}
		return nil
	})
	require.Error(t, v.Close(nil))
	for _, after := range []*fake.Machine{crashed, m.Kill()} {
		v := openLoadingBehind(t, after)
		require.False(t, v.Stats().Loading)
		_, got := readWhole(t, v, "same")
		require.Equal(t, "new", string(got))
	}
}

func TestAFailedLoadLeavesReadsAndRefusesChanges(t *testing.T) {
	m := warmCache(t, []byte("old"))
	release := holdLoading(m)
	v := openLoadingBehind(t, m)
	release <- syscall.EIO
	require.ErrorIs(t, v.Unlink(v.Root(), "same"), syscall.EIO)
	_, got := readWhole(t, v, "same")
	require.Equal(t, "old", string(got))
	require.Equal(t, "ssd failed", v.Stats().Health)
	require.ErrorContains(t, v.Close(nil), "cannot be loaded")
}
