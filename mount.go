package hybridfs

import (
	"context"
	"fmt"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/daemon"
)

// Server serves one mount, in goroutines of its own. It is safe for concurrent use.
type Server struct {
	daemon  *daemon.Daemon
	unmount context.CancelFunc
	done    chan struct{}
	outcome error // valid once done is closed
}

// Mount mounts the directory backing at mountPoint, which may be the same
// directory, and returns once the mount works. Whatever a crash left in the cache
// is recovered first. After an error nothing is mounted.
//
// With Config.Exclusive, a cache that an exclusive mount left is mounted even if backing is
// absent or hung, unless mountPoint covers it. Backing is attached when it returns.
//
// The context ends only the wait for a backing that does not answer, or for an
// earlier mount of it that is still writing back. It has no effect once Mount has returned.
func Mount(ctx context.Context, backing, mountPoint string, cfg Config) (*Server, error) {
	settings, err := cfg.forDaemon(backing, mountPoint)
	if err != nil {
		return nil, err
	}
	d, err := daemon.Start(ctx, settings)
	if err != nil {
		return nil, err
	}
	if cfg.Draining == nil {
		cfg.Draining = func(int64) {}
	}
	mounted, unmount := context.WithCancel(context.Background())
	s := &Server{daemon: d, unmount: unmount, done: make(chan struct{})}
	go func() {
		defer close(s.done)
		s.outcome = d.Run(mounted, cfg.Draining)
	}()
	return s, nil
}

// Wait returns once the mount is gone, whoever unmounted it, and its write-back has
// ended. With nil, backing has everything but the versions that were set aside in a
// conflict. After an error, what backing refused stays in the cache for the next mount.
func (s *Server) Wait() error {
	<-s.done
	return s.outcome
}

// Unmount unmounts, and then waits as Wait does. Programs that still use the mount
// get three seconds, and are then cut off; what they had written is kept.
// It may be called more than once.
//
// The context ends only the wait: the write-back goes on, and Wait tells its outcome.
func (s *Server) Unmount(ctx context.Context) error {
	s.unmount()
	select {
	case <-s.done:
	case <-ctx.Done():
	}
	select {
	case <-s.done:
		return s.outcome
	default:
		return fmt.Errorf("the write-back has not ended yet: %w", ctx.Err())
	}
}

// Stats are a mount's main figures. "hybridfs stats --json" has them all.
type Stats struct {
	// Counters holds the cached and dirty bytes, the hits and the traffic, summed over all files.
	blockcache.Counters
	// CapacityBytes is the file data that the cache can hold, and PinnedBytes the part that is pinned.
	CapacityBytes, PinnedBytes uint64
	// Health is "ok" while the SSD and backing both work, and else says what is wrong.
	Health string
	// SafeToRemove is set if backing has everything that the cache holds.
	SafeToRemove bool
}

// Stats returns the figures so far. It does not touch the mount or wait for
// backing, and fails only once the mount is gone.
func (s *Server) Stats() (Stats, error) {
	m, err := s.daemon.Totals()
	if err != nil {
		return Stats{}, err
	}
	return Stats{
		Counters:      blockcache.Counters(m.File),
		CapacityBytes: m.CapacityBytes,
		PinnedBytes:   m.PinnedBytes,
		Health:        m.Health,
		SafeToRemove:  m.SafeToRemove,
	}, nil
}
