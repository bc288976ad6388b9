package volume

import (
	"context"
	"sync"
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
)

// quotaMargin is kept free for a file's index blocks.
const quotaMargin = 256 << 10

// account is whose quotas a file counts against.
type account struct {
	volume   uint64
	uid, gid uint32
}

// quotaLedger does for each user and group what spaceLedger does for the disk.
type quotaLedger struct {
	mu       sync.Mutex
	accounts map[account]*allowance
}

type allowance struct {
	limited bool
	// left is what backing last showed, and claimed bounds what the cache may hold on top of that.
	left, claimed int64
	until         time.Time
}

func (v *Volume) accountOf(in *inode) account {
	v.mu.Lock()
	defer v.mu.Unlock()
	return account{in.identity.Volume, in.lastSeen.UID, in.lastSeen.GID}
}

// claimQuota reports whether so many more bytes may be absorbed. If not, the change must go
// straight to backing, so that the writer meets EDQUOT and what was accepted still fits.
func (v *Volume) claimQuota(in *inode, bytes int64) bool {
	owner := v.accountOf(in)
	// A network file system keeps its quotas to itself.
	if bytes == 0 || owner.uid == 0 && owner.gid == 0 || in.vague || in.quirks.Has(hdd.OpenKeepsName) {
		return true
	}
	if v.quotas.claim(owner, bytes, v.opts.Cache.Now(), in.quota) {
		return true
	}
	claimed := v.quotas.claimedBy(owner)
	err := v.cache.Drain(context.Background(), func(b blockcache.Backing) bool {
		other, ok := b.(*inode)
		return ok && v.accountOf(other) == owner
	}, nil)
	if err != nil {
		return false
	}
	v.quotas.delivered(owner, claimed)
	return v.quotas.claim(owner, bytes, v.opts.Cache.Now(), in.quota)
}

func (in *inode) quota() (space hdd.Space) {
	_ = in.use(hdd.ForPath, func(h hdd.Handle) (err error) { // the change meets any error by itself
		space, err = h.Statfs()
		return err
	})
	return space
}

func (l *quotaLedger) claim(owner account, bytes int64, now time.Time, look func() hdd.Space) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.accounts == nil {
		l.accounts = map[account]*allowance{}
	}
	a := l.accounts[owner]
	if a == nil {
		a = new(allowance)
		l.accounts[owner] = a
	}
	if now.After(a.until) {
		l.mu.Unlock()
		space := look()
		l.mu.Lock()
		a.limited, a.left, a.until = space.Limited, space.QuotaBytes, now.Add(spaceMaxAge)
	}
	if !a.limited {
		return true
	}
	if bytes = min(bytes, a.left) + 2*blockBytes; a.claimed+bytes > a.left-quotaMargin {
		return false
	}
	a.claimed += bytes
	return true
}

func (l *quotaLedger) claimedBy(owner account) int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.accounts[owner].claimed
}

// delivered tells of claims that backing now counts itself.
func (l *quotaLedger) delivered(owner account, bytes int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	a := l.accounts[owner]
	a.claimed, a.until = max(a.claimed-bytes, 0), time.Time{}
}
