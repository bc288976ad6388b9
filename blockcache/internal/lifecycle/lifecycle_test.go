package lifecycle

import (
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestEveryPairOfPhases(t *testing.T) {
	allowed := []string{
		"loading recovering", "loading closed", "recovering serving", "recovering draining",
		"serving degraded", "serving draining", "degraded draining", "draining closed",
	}
	require.Equal(t, Loading, new(State).Phase())
	for from := range Closed + 1 {
		for to := range Closed + 1 {
			var s State
			s.phase.Store(uint32(from))
			pair, want := from.String()+" "+to.String(), from
			legal := slices.Contains(allowed, pair)
			if legal {
				want = to
				require.Greater(t, to, from, "callers compare phases")
			}
			require.Equal(t, legal, s.Enter(to), pair)
			require.Equal(t, want, s.Phase(), pair)
		}
	}
}

func TestOneOfManyCallersEntersAPhase(t *testing.T) {
	for range 100 {
		var s State
		var entered atomic.Int32
		var callers sync.WaitGroup
		s.phase.Store(uint32(Serving))
		callers.Go(func() { s.Enter(Degraded) })
		for range 3 {
			callers.Go(func() {
				if s.Enter(Draining) {
					entered.Add(1)
				}
			})
		}
		callers.Wait()
		require.EqualValues(t, 1, entered.Load())
		require.Equal(t, Draining, s.Phase())
	}
}
