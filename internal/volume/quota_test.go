package volume

import (
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/hdd"
)

// quotaBench is one user's quota on backing, with a cache in front.
type quotaBench struct {
	ledger       quotaLedger
	mu           sync.Mutex
	left, cached int64
}

func (q *quotaBench) look() hdd.Space {
	q.mu.Lock()
	defer q.mu.Unlock()
	return hdd.Space{Limited: true, QuotaBytes: q.left}
}

func (q *quotaBench) drain() error {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.left, q.cached = q.left-q.cached, 0
	return nil
}

// write takes what is left of the quota if it goes straight to backing.
func (q *quotaBench) write(bytes int64) (absorbed bool) {
	absorbed, done := q.ledger.admit(account{uid: 1}, bytes, time.Unix(1, 0), q.look, q.drain)
	defer done()
	runtime.Gosched()
	q.mu.Lock()
	defer q.mu.Unlock()
	if absorbed {
		q.cached += bytes
	} else {
		q.left -= max(min(bytes, q.left), 0)
	}
	return absorbed
}

func TestTheCacheHoldsNoMoreThanAQuotaLeaves(t *testing.T) {
	const left, write = 2 << 20, 64 << 10
	q := quotaBench{left: left}
	var taken int64
	for q.write(write) {
		taken += write
	}
	require.Greater(t, taken, int64(left/2))
	require.LessOrEqual(t, taken, int64(left))

	fits, done := q.ledger.admit(account{uid: 2}, 2*left, time.Unix(1, 0), func() hdd.Space { return hdd.Space{} }, q.drain)
	done()
	require.True(t, fits, "another user has no quota")

	q.left = left
	require.True(t, q.write(write), "files were deleted")
}

func TestAWriteThatBypassesTheCacheCountsAgainstTheQuota(t *testing.T) {
	q := quotaBench{left: 2 << 20}
	require.False(t, q.write(2<<20))
	require.False(t, q.write(64<<10))
}

func TestWritersAtOnceLeaveRoomInTheQuotaForWhatWasAccepted(t *testing.T) {
	for range 100 {
		q := quotaBench{left: 2 << 20}
		var writers sync.WaitGroup
		for range 6 {
			writers.Go(func() { q.write(1 << 20) })
		}
		writers.Wait()
		require.LessOrEqual(t, q.cached, q.left)
	}
}
