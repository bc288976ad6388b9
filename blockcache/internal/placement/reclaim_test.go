package placement

import (
	"testing"

	"github.com/stretchr/testify/require"
)

// Busy writers leave one dead container after another. Each is progress, even while the policy is over its capacity.
func TestFreeingADeadContainerCountsAsProgress(t *testing.T) {
	r := newRig(t, "auto")
	reclaimer, churn := r.Reclaimer(), r.newFile()
	r.store(r.newFile(), first(100), Always)
	require.NoError(t, r.CommitAll())
	for !reclaimer.Short() {
		r.store(churn, first(1), AsDirty)
	}
	r.policyCapacity = r.totals.Kept
	require.True(t, reclaimer.Overfull())
	dead := r.log.Space.Cheapest()
	require.Zero(t, dead.LiveCount())
	r.log.Space.Claim(dead)
	gained, err := reclaimer.Empty(dead, false)
	require.NoError(t, err)
	require.True(t, gained)
}
