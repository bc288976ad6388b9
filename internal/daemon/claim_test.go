package daemon

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/internal/control"
	"github.com/hybridfs/hybridfs/internal/kernel/mounttab"
)

func TestAStrangersMountIsReportedButBlocksNothing(t *testing.T) {
	backing, point, me := t.TempDir(), t.TempDir(), os.Geteuid()
	claim, err := control.ClaimOn(backing)
	require.NoError(t, err)
	for _, source := range []string{filepath.Dir(backing), backing + "/sub"} {
		for _, uid := range []int{0, me} {
			_, err = checkOverlap(backing, claim, []mounttab.Entry{{Point: point, Backing: source, UID: uid}})
			assert.ErrorContains(t, err, "overlaps")
		}
	}
	mounts := []mounttab.Entry{
		{Point: point, Backing: "/", UID: me + 1},
		{Point: point, Backing: backing, UID: me + 1},
		{Point: point, Backing: backing + "2", UID: me + 1},
	}
	strangers, err := checkOverlap(backing, claim, mounts)
	require.NoError(t, err)
	assert.Equal(t, mounts[:2], strangers)
}

func TestAClaimOnAPathAlsoYieldsToAMountOfThatPath(t *testing.T) {
	backing := t.TempDir()
	mounts := []mounttab.Entry{{Point: t.TempDir(), Backing: backing, UID: os.Geteuid()}}
	_, err := checkOverlap(backing, control.ClaimOnPath(backing), mounts)
	assert.ErrorContains(t, err, "already mounted at")
}
