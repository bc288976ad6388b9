package writeback

import (
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

// foreign is recovery's verdict on "f", the one file that is owed something.
func foreign(t *testing.T, image *fake.Machine) bool {
	files := load(t, image).Recovered()
	require.Len(t, files, 1)
	h, err := image.OpenPath("f", hdd.ForRead)
	require.NoError(t, err)
	c := files[0].Case()
	c.Read = h.ReadAt
	c.Attr, err = h.Stat()
	require.NoError(t, err)
	changed, err := c.Foreign()
	require.NoError(t, err)
	return changed
}

// crashesInDrain returns the machines that a crash in the write-back can leave. A call under way lands hours later.
func (r *rig) crashesInDrain() (images []*fake.Machine) {
	r.machine.SetHook(func(c fake.Call) error {
		if c.Device != fake.Backing || c.Effect == fake.Reads {
			return nil
		}
		for seed := range uint64(20) {
			images = append(images, r.machine.PowerCut(seed))
		}
		if late := c.Late(); late != nil {
			images = append(images, r.machine.Kill())
			require.NoError(r.t, images[len(images)-1].Land(late, 5*time.Hour))
		}
		return nil
	})
	r.drain()
	require.NotEmpty(r.t, images)
	return images
}

// The first release logged no evidence.
func TestALogWithoutEvidenceIsJudgedByItsLastCommit(t *testing.T) {
	r := newRig(t)
	f := r.seed("f", noise(1, 4))
	r.write(f, 0, noise(2, 1))
	var after *fake.Machine
	r.machine.Once(fake.Backing, "SetTimes", func() error {
		f.open.modified.evidence = nil
		f.changed()
		require.NoError(t, r.AwaitAll())
		after = r.machine.Kill()
		return nil
	})
	r.drain()
	after.Advance(time.Hour)
	require.False(t, foreign(t, after))
	require.NoError(t, after.WriteFile("f", noise(3, 4)))
	require.True(t, foreign(t, after))
}

// After a failed sync, backing shows pages that its disk does not have.
func TestNoSampleIsTakenOfPagesThatAFailedSyncForgot(t *testing.T) {
	r := newRig(t)
	f := r.seed("f", noise(1, 64))
	r.write(f, 0, noise(2, 2))
	r.machine.Once(fake.Backing, "Sync", func() error { return syscall.EIO })
	require.ErrorIs(t, f.Flush(), syscall.EIO)
	require.NoError(t, f.lockAndWriteBack(order{}))
	r.barrier(f)
	for _, image := range r.crashesInDrain() {
		require.False(t, foreign(t, image))
	}
}
