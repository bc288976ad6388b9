package daemon

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/internal/kernel/mounttab"
	"github.com/hybridfs/hybridfs/internal/volume/presence"
)

// This file looks at paths that may lead nowhere, or into a file system that never answers.

const (
	// answerPatience is how long backing may take to answer before an exclusive mount goes on without it.
	answerPatience = 2 * time.Second
	// maxLinks is the kernel's limit on the symbolic links in one path.
	maxLinks = 40
)

var (
	errSilent = errors.New("it does not answer")
	errEmpty  = errors.New("it is empty, and not the directory that the cache was made for")
)

// findings are what could be learned of a mount's paths without waiting for backing.
type findings struct {
	// Both are absolute, and free of links as far as they could be followed.
	backing, mountPoint string
	// absent says why backing counts as not there, or is nil.
	absent error
}

// survey returns within answerPatience. A call that hangs is left behind.
func survey(ctx context.Context, backing, mountPoint string) (findings, error) {
	toBacking, err := newRoute(backing)
	if err != nil {
		return findings{}, err
	}
	toPoint, err := newRoute(mountPoint)
	if err != nil {
		return findings{}, err
	}
	answer, followed := make(chan error, 1), make(chan struct{})
	go func() {
		defer mounttab.StayInterruptible()()
		toBacking.follow()
		answer <- absence(toBacking.known())
	}()
	go func() {
		defer mounttab.StayInterruptible()()
		toPoint.follow()
		close(followed)
	}()
	limit, cancel := context.WithTimeout(ctx, answerPatience)
	defer cancel()
	absent := errSilent
	select {
	case absent = <-answer:
	case <-limit.Done():
	}
	select {
	case <-followed:
	case <-limit.Done():
	}
	if ctx.Err() != nil && errors.Is(absent, errSilent) {
		return findings{}, interrupted(backing)
	}
	return findings{toBacking.known(), toPoint.known(), absent}, nil
}

// absence is nil for a path that is there, and for one whose fault no return of a disk or a server would mend.
func absence(path string) error {
	if m, _ := mounttab.Holding(path); m != nil && m.Point == m.Backing {
		return nil // the answer would be that mount's, and not backing's
	}
	// A network file system may answer stat from its cache, but not statfs.
	err := unix.Statfs(path, new(unix.Statfs_t))
	if !isAbsence(err) {
		err = unix.Stat(path, new(unix.Stat_t))
	}
	if isAbsence(err) {
		return err
	}
	return nil
}

func isAbsence(err error) bool { return errors.Is(err, unix.ENOENT) || presence.SuggestsAbsence(err) }

// isEmpty reports whether a path leads to a directory without entries, as a vacant mount point is.
func isEmpty(path string) bool {
	dir, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return false
	}
	defer dir.Close()
	_, err = dir.Readdirnames(1)
	return errors.Is(err, io.EOF)
}

// route resolves a path one name at a time. Where a step fails or hangs, the rest is taken
// for plain directories. A link that leads nowhere is followed, since its target may return.
type route struct {
	path  string // absolute
	sofar atomic.Pointer[string]
}

func newRoute(path string) (*route, error) {
	if !filepath.IsAbs(path) {
		// Unlike os.Getwd this has no links in it, and asks no file system.
		dir, err := unix.Getwd()
		if err != nil {
			return nil, os.NewSyscallError("getcwd", err)
		}
		path = dir + "/" + path
	}
	r := &route{path: path}
	r.sofar.Store(new(filepath.Clean(path)))
	return r, nil
}

// known may be called while follow runs.
func (r *route) known() string { return *r.sofar.Load() }

func (r *route) follow() {
	resolved, rest := "/", r.path
	for links := 0; rest != "" && links < maxLinks; {
		var name string
		name, rest, _ = strings.Cut(rest, "/")
		next := filepath.Join(resolved, name)
		switch target, err := os.Readlink(next); {
		case errors.Is(err, unix.EINVAL): // no link
			resolved = next
		case err != nil:
			return
		case filepath.IsAbs(target):
			resolved, rest, links = "/", target+"/"+rest, links+1
		default:
			rest, links = target+"/"+rest, links+1
		}
		r.sofar.Store(new(filepath.Join(resolved, rest)))
	}
}
