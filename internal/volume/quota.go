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
	// turn is shared by changes that have a claim. One that may go straight to backing holds it alone,
	// or it could use up what the others have claimed and the cache does not have yet.
	turn sync.RWMutex

	// The rest is guarded by quotaLedger.mu.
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

// claimQuota reports whether so many more bytes may be absorbed. If not, the change must go straight
// to backing, so that the writer meets EDQUOT and what was accepted still fits. done must follow the change.
func (v *Volume) claimQuota(in *inode, bytes int64) (fits bool, done func()) {
	owner := v.accountOf(in)
	// A network file system keeps its quotas to itself.
	if bytes == 0 || owner.uid == 0 && owner.gid == 0 || in.pathKeyed || in.quirks.Has(hdd.OpenKeepsName) {
		return true, func() {}
	}
	return v.quotas.admit(owner, bytes, v.opts.Cache.Now(), in.quota, func() error {
		return v.cache.Drain(context.Background(), func(b blockcache.Backing) bool {
			other, ok := b.(*inode)
			return ok && v.accountOf(other) == owner
		}, nil)
	})
}

func (in *inode) quota() (space hdd.Space) {
	_ = in.use(hdd.ForPath, func(h hdd.Handle) (err error) { // the change meets any error by itself
		space, err = h.Statfs()
		return err
	})
	return space
}

// admit is claimQuota. drain writes back all that the cache holds for the owner.
func (l *quotaLedger) admit(owner account, bytes int64, now time.Time, look func() hdd.Space, drain func() error) (fits bool, done func()) {
	a := l.allowanceOf(owner)
	a.turn.RLock()
	if l.claim(a, bytes, now, look) {
		return true, a.turn.RUnlock
	}
	a.turn.RUnlock()
	a.turn.Lock()
	if drain() == nil {
		l.mu.Lock()
		a.claimed, a.until = 0, time.Time{}
		l.mu.Unlock()
		fits = l.claim(a, bytes, now, look)
	}
	return fits, func() {
		l.mu.Lock()
		a.until = time.Time{}
		l.mu.Unlock()
		a.turn.Unlock()
	}
}

func (l *quotaLedger) allowanceOf(owner account) *allowance {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.accounts == nil {
		l.accounts = map[account]*allowance{}
	}
	if l.accounts[owner] == nil {
		l.accounts[owner] = new(allowance)
	}
	return l.accounts[owner]
}

func (l *quotaLedger) claim(a *allowance, bytes int64, now time.Time, look func() hdd.Space) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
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
