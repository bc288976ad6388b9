package daemon

import (
	"context"
	"errors"
	"fmt"

	"github.com/hybridfs/hybridfs/internal/volume"
)

// This file decides whether an exclusive mount starts with backing or without.

var (
	errNoCache = fmt.Errorf("%w: there is no cache yet", volume.ErrNeedsBacking)
	errCovers  = fmt.Errorf("%w: it would cover that directory, and hide its return", volume.ErrNeedsBacking)
)

// startExclusive prefers to start with backing, so that no call on it is left for later.
// A launch that fails gives everything back, and so another may follow it.
func startExclusive(ctx context.Context, cfg Config) (*Daemon, error) {
	if cfg.Revalidate != 0 {
		cfg.Revalidate = -1
	}
	found, err := survey(ctx, cfg.Backing, cfg.MountPoint)
	if err != nil {
		return nil, err
	}
	if found.absent == nil {
		d, err := launch(ctx, cfg, nil)
		if !errors.Is(err, volume.ErrOtherDirectory) || !isEmpty(cfg.Backing) {
			return d, err
		}
		found.absent = errEmpty
	}
	d, err := launch(ctx, cfg, &found)
	switch {
	case !needsBacking(err):
		return d, err
	case errors.Is(found.absent, errSilent):
		cfg.Logger.Warn("waiting for backing to answer", "backing", cfg.Backing, "reason", err)
		return launch(ctx, cfg, nil)
	}
	wayOut := "bring backing back and mount again"
	if errors.Is(err, errCovers) {
		wayOut = "bring backing back, or choose another mount point"
	}
	return nil, fmt.Errorf("backing directory %s: %w; %w; %s", cfg.Backing, found.absent, err, wayOut)
}

// needsBacking reports whether a launch without backing failed for that very lack.
func needsBacking(err error) bool {
	return errors.Is(err, volume.ErrNeedsBacking) || errors.Is(err, volume.ErrOtherDirectory)
}
