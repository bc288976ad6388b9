package main

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/internal/control"
	"github.com/hybridfs/hybridfs/internal/daemon/cachedir"
	"github.com/hybridfs/hybridfs/internal/kernel/mounttab"
)

// conflicts are those of one cache.
type conflicts struct {
	cacheDir string
	copies   []*cachedir.Copy
	// The rest is known only of a mount.
	point   string
	address control.Address
	held    []control.Held
}

func conflictsInCache(cacheDir string) (*conflicts, error) {
	if err := cachedir.Vouch(cacheDir); err != nil {
		return nil, err
	}
	resolved, err := mounttab.Resolve(cacheDir)
	if err != nil {
		return nil, err
	}
	copies, err := cachedir.Aside(resolved).List()
	return &conflicts{cacheDir: resolved, copies: copies}, err
}

// conflictsAt returns those of the mount that holds a path.
func conflictsAt(path string) (*conflicts, error) {
	m, _, err := locate(path)
	if err != nil {
		return nil, err
	}
	if m == nil {
		return nil, fmt.Errorf("%s is not in a hybridfs mount; for a cache that is not mounted, use --cache DIR", path)
	}
	return conflictsOf(m)
}

func conflictsOf(m *mounttab.Entry) (*conflicts, error) {
	// The daemon names the cache directory, and its user decides what is in there. Root must not act on either.
	if os.Geteuid() == 0 && m.UID != 0 && !becomeOwner(m.Point) {
		return nil, fmt.Errorf("cannot act as user %d, who owns the mount %s; run as that user", m.UID, m.Point)
	}
	t, err := openTarget(m.Point)
	if err != nil {
		return nil, err
	}
	t.close()
	if t.node != rootNode {
		return nil, fmt.Errorf("%s shows only part of a mount; use the mount point of the whole", m.Point)
	}
	reply, err := control.Do(t.address, control.Request{Op: control.Conflicts}, nil)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", m.Point, err)
	}
	c, err := conflictsInCache(string(reply.CacheDir))
	if err != nil {
		return nil, err
	}
	c.point, c.address, c.held = m.Point, t.address, reply.Held
	return c, nil
}

// locate returns the mount that holds a path, or nil, and the path with its symbolic links
// resolved. Inside the mount it looks at nothing, since the file and its folders may be gone.
func locate(path string) (m *mounttab.Entry, resolved string, err error) {
	resolved = "/"
	if !filepath.IsAbs(path) {
		if resolved, err = unix.Getwd(); err != nil {
			return nil, "", fmt.Errorf("cannot find the working directory: %w", err)
		}
	}
	for name := range strings.SplitSeq(path, "/") {
		if m, err = mounttab.Holding(resolved); err != nil {
			return nil, "", err
		}
		resolved = filepath.Join(resolved, name)
		if m == nil {
			if followed, err := mounttab.Resolve(resolved); err == nil {
				resolved = followed
			}
		}
	}
	m, err = mounttab.Holding(resolved)
	return m, resolved, err
}

// conflictsOfMountedCache finds the mount of a cache directory, by asking those of its owner.
func conflictsOfMountedCache(cacheDir string) (*conflicts, error) {
	owner, err := cachedir.Owner(cacheDir)
	if err != nil {
		return nil, err
	}
	mounts, err := mounttab.All()
	if err != nil {
		return nil, err
	}
	mounts = slices.DeleteFunc(mounts, func(m mounttab.Entry) bool { return m.UID != owner })
	if len(mounts) > 0 && cachedir.InUse(cacheDir) {
		// The nearest come first, so that an unrelated mount that hangs is seldom in the way.
		slices.SortStableFunc(mounts, func(a, b mounttab.Entry) int {
			return cmp.Compare(commonPrefix(b.Point, cacheDir), commonPrefix(a.Point, cacheDir))
		})
		for _, m := range mounts {
			if c, err := conflictsOf(&m); err == nil && c.cacheDir == cacheDir {
				return c, nil
			}
		}
	}
	return nil, fmt.Errorf("--ours writes through the mount, and no mount of the cache %s answers; mount it first", cacheDir)
}

func commonPrefix(a, b string) (n int) {
	for n < min(len(a), len(b)) && a[n] == b[n] {
		n++
	}
	return n
}

// numbered matches the end of a copy's name when the plain one was taken.
var numbered = regexp.MustCompile(`\.[1-9][0-9]*$`)

// copiesOf returns the copies that are of a file, or may be.
func (c *conflicts) copiesOf(path string) (copies []*cachedir.Copy) {
	for _, ours := range c.copies {
		if ours.Path == path || ours.Evidence == cachedir.Undescribed && strings.HasPrefix(ours.Path, path) && numbered.ReplaceAllString(ours.Path, "") == path {
			copies = append(copies, ours)
		}
	}
	return copies
}

func (c *conflicts) heldOf(path string) []control.Held {
	return slices.DeleteFunc(slices.Clone(c.held), func(h control.Held) bool { return string(h.Path) != path })
}
