package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/internal/daemon/cachedir"
	"github.com/hybridfs/hybridfs/internal/kernel/mounttab"
)

const (
	// leavePatience lets a daemon that has just been told to stop leave the mount table.
	leavePatience = time.Second
	pollInterval  = 20 * time.Millisecond
)

// awaitBacking returns once backing answers, if only with an error. It keeps the
// first call, which a hung server never answers, from shutting out Ctrl-C.
func awaitBacking(ctx context.Context, path string) error {
	answered := make(chan struct{})
	go func() {
		defer close(answered)
		defer mounttab.StayInterruptible()()
		_ = unix.Statfs(path, new(unix.Statfs_t))
	}()
	select {
	case <-answered:
		return nil
	case <-ctx.Done():
		return interrupted(path)
	}
}

func interrupted(backing string) error {
	return fmt.Errorf("interrupted while backing directory %s does not answer; mount again once its server is back", backing)
}

// resolvePaths makes the paths absolute and free of links, and refuses those
// through which the daemon would meet its own mount or cache.
func (c *Config) resolvePaths(ctx context.Context) (err error) {
	if err := awaitBacking(ctx, c.Backing); err != nil {
		return err
	}
	// First the mount point: it may be covering the backing directory.
	if c.MountPoint, err = vacate(c.MountPoint); err != nil {
		return err
	}
	if c.Backing, err = resolveBacking(c.Backing); err != nil {
		return err
	}
	return c.resolveOthers()
}

// resolvePathsWithoutBacking makes no call on backing, nor on a mount point that lies in it.
func (c *Config) resolvePathsWithoutBacking(found findings) (err error) {
	if c.Backing = found.backing; c.Backing == found.mountPoint {
		return errCovers
	}
	if err := apart("the mount point", found.mountPoint, "the backing directory", c.Backing); err != nil {
		return err
	}
	if c.MountPoint, err = vacate(c.MountPoint); err != nil {
		return err
	}
	return c.resolveOthers()
}

// resolveOthers follows the mount point and backing.
func (c *Config) resolveOthers() (err error) {
	if err := c.resolveCache(); err != nil {
		return err
	}
	if c.MountPoint != c.Backing {
		if err := apart("the mount point", c.MountPoint, "the backing directory", c.Backing); err != nil {
			return err
		}
	}
	if err := apart("the cache directory", c.CacheDir, "the mount point", c.MountPoint); err != nil {
		return fmt.Errorf("%w; choose another --cache", err)
	}
	if c.TracePath == "" {
		return nil
	}
	if c.TracePath, err = resolveNew(c.TracePath); err != nil {
		return fmt.Errorf("--record-trace: %w", err)
	}
	for _, dir := range []string{c.MountPoint, c.Backing, c.CacheDir} {
		if mounttab.Within(c.TracePath, dir) {
			return fmt.Errorf("the trace %s lies inside %s; put it outside the mount, backing and the cache", c.TracePath, dir)
		}
	}
	return nil
}

func (c *Config) resolveCache() (err error) {
	if c.CacheDir == "" {
		if c.CacheDir, err = cachedir.Default(c.Backing); err != nil {
			return err
		}
	}
	resolved, err := resolveNew(c.CacheDir)
	if err != nil {
		return fmt.Errorf("cache directory %s: %w", c.CacheDir, err)
	}
	c.CacheDir = resolved
	if err := apart("the cache directory", c.CacheDir, "the backing directory", c.Backing); err != nil {
		return fmt.Errorf("%w; choose another --cache", err)
	}
	return nil
}

func apart(what, path, otherWhat, other string) error {
	switch {
	case path == other:
		return fmt.Errorf("%s is both %s and %s", path, what, otherWhat)
	case mounttab.Within(path, other):
		return fmt.Errorf("%s %s lies inside %s %s", what, path, otherWhat, other)
	case mounttab.Within(other, path):
		return fmt.Errorf("%s %s lies inside %s %s", otherWhat, other, what, path)
	}
	return nil
}

// vacate resolves a mount point, and clears the dead mounts from it.
func vacate(path string) (string, error) {
	point, err := mounttab.Resolve(path)
	if err != nil {
		return "", fmt.Errorf("mount point %s: %w", path, err)
	}
	for deadline := time.Now().Add(leavePatience); ; {
		old, err := mounttab.At(point)
		switch {
		case err != nil:
			return "", err
		case old == nil:
			return point, isDirectory("mount point", point)
		case old.Dead():
			// EINVAL: a daemon that was stopping has removed it itself.
			if err := old.Detach(); err != nil && !errors.Is(err, unix.EINVAL) {
				return "", fmt.Errorf("cannot clear the dead mount at %s: %w", point, err)
			}
		case time.Now().After(deadline):
			return "", fmt.Errorf("%s is already mounted, from %s; run 'hybridfs umount' on it first", point, old.Backing)
		default:
			time.Sleep(pollInterval)
		}
	}
}

func isDirectory(what, path string) error {
	var st unix.Stat_t
	if err := unix.Stat(path, &st); err != nil {
		return fmt.Errorf("%s %s: %w", what, path, err)
	}
	if st.Mode&unix.S_IFMT != unix.S_IFDIR {
		return fmt.Errorf("%s %s: %w", what, path, unix.ENOTDIR)
	}
	return nil
}

func resolveBacking(path string) (string, error) {
	backing, err := mounttab.Resolve(path)
	if err != nil {
		return "", fmt.Errorf("backing directory %s: %w", path, err)
	}
	if m, _ := mounttab.Holding(backing); m != nil && m.Point == m.Backing {
		return "", fmt.Errorf("backing directory %s is covered by the hybridfs mount at %s; run 'hybridfs umount' on that first", path, m.Point)
	}
	if err := isDirectory("backing directory", backing); err != nil {
		return "", err
	}
	if err := unix.Faccessat(unix.AT_FDCWD, backing, unix.R_OK|unix.X_OK, unix.AT_EACCESS); err != nil {
		return "", fmt.Errorf("backing directory %s: %w", path, err)
	}
	return backing, nil
}

// resolveNew resolves as much of a path as exists.
func resolveNew(path string) (string, error) {
	resolved, err := mounttab.Resolve(path)
	if !errors.Is(err, fs.ErrNotExist) || filepath.Dir(path) == path {
		return resolved, err
	}
	if _, err := os.Lstat(path); err == nil {
		return "", errors.New("it is a symbolic link that leads nowhere")
	}
	path = filepath.Clean(path)
	parent, err := resolveNew(filepath.Dir(path))
	return filepath.Join(parent, filepath.Base(path)), err
}
