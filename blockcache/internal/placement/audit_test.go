//go:build invariants

package placement

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/policy"
)

func TestTheAuditEndsATransactionThatLeavesABlockOutOfStep(t *testing.T) {
	for name, corrupt := range corruptions {
		r, f := rigToCorrupt(t)
		r.Lock()
		corrupt(r, f)
		r.audit.touch(f, 0)
		require.Panics(t, r.Unlock, name)
	}
}

func TestTheAuditFindsInTimeWhatNoTransactionTouches(t *testing.T) {
	r, f := rigToCorrupt(t)
	corruptions["a clean page in the dirty set"](r, f)
	require.Panics(t, func() {
		other := r.newFile()
		for range geometry.Containers {
			r.store(other, first(2), Always)
		}
	})
}

func TestTheAuditKnowsWhatThePolicyHolds(t *testing.T) {
	r, f := rigToCorrupt(t)
	held, other := f.Request(0, false, 0), f.Request(9, false, 0)
	require.Panics(t, func() { r.policy.Hit(other) })
	require.Panics(t, func() { r.policy.Miss(held) })
	require.Panics(t, func() { r.policy.Insert(held.Key) })
	require.Panics(t, func() { r.policy.Remove(other.Key, policy.Place{}) })
	require.Panics(t, func() { host{r.Placement}.Evict(other.Key) })

	r.Lock()
	r.policy.Insert(other.Key)
	require.Panics(t, r.Unlock, "the policy holds a block that has no page")
}
