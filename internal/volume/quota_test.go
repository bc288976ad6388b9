package volume

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/hdd"
)

func TestTheCacheHoldsNoMoreThanAQuotaLeaves(t *testing.T) {
	const left, write = 2 << 20, 64 << 10
	var l quotaLedger
	alice, bob, now := account{uid: 1}, account{uid: 2}, time.Unix(1, 0)
	quota := func(bytes int64) func() hdd.Space {
		return func() hdd.Space { return hdd.Space{Limited: true, QuotaBytes: bytes} }
	}
	var taken int64
	for ; l.claim(alice, write, now, quota(left)); now = now.Add(spaceMaxAge / 3) {
		taken += write
	}
	require.Greater(t, taken, int64(left/2))
	require.LessOrEqual(t, taken, int64(left))
	require.True(t, l.claim(bob, 2*left, now, func() hdd.Space { return hdd.Space{} }))

	l.delivered(alice, l.claimedBy(alice))
	require.False(t, l.claim(alice, left/2, now, quota(left-taken)))
	l.delivered(alice, 0)
	require.True(t, l.claim(alice, write, now, quota(left)), "files were deleted")
}
