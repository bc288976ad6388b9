package main

import (
	"bytes"
	"context"
	"encoding/json"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/internal/control/stats"
	"github.com/hybridfs/hybridfs/internal/kernel/mounttab"
	"github.com/hybridfs/hybridfs/internal/testing/fusetest"
)

// With this variable set, the test binary is hybridfs.
const asMainVariable = "HYBRIDFS_TEST_MAIN"

func TestMain(m *testing.M) {
	if os.Getenv(asMainVariable) != "" {
		main()
	}
	os.Exit(m.Run())
}

// site is a directory with backing and mnt in it, where commands run.
type site struct {
	t   *testing.T
	dir string
}

type outcome struct {
	status         int
	stdout, stderr string
}

func newSite(t *testing.T, subdirs ...string) *site {
	t.Helper()
	fusetest.Need(t)
	s := &site{t, fusetest.Dir(t, append(subdirs, "backing", "mnt")...)}
	t.Cleanup(func() {
		for _, point := range s.mounts() {
			s.try("umount", "--force", point)
		}
	})
	return s
}

func (s *site) path(name string) string { return filepath.Join(s.dir, name) }

func (s *site) command(args ...string) *exec.Cmd {
	cmd := fusetest.Self(asMainVariable+"=1", args...)
	cmd.Dir = s.dir
	cmd.Env = append(cmd.Env, "XDG_CACHE_HOME="+s.path("xdg"))
	return cmd
}

// begin starts a command, and returns the function that waits for it.
func (s *site) begin(cmd *exec.Cmd) func() outcome {
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	p := fusetest.Start(s.t, cmd)
	return func() outcome { return outcome{p.Wait(), stdout.String(), stderr.String()} }
}

func (s *site) try(args ...string) outcome { return s.begin(s.command(args...))() }

func (s *site) run(args ...string) string {
	s.t.Helper()
	o := s.try(args...)
	require.Equal(s.t, outcome{stdout: o.stdout}, o, args)
	return o.stdout
}

// mountArgs holds write-back, so that only a drain explains data in backing.
func mountArgs(more ...string) []string {
	return append([]string{"mount", "--cache=cache", "--cache-size=16MiB", "--writeback-delay=1h"}, more...)
}

func (s *site) mount(flags ...string) {
	s.t.Helper()
	s.run(mountArgs(append(flags, "backing", "mnt")...)...)
}

func (s *site) refused(status int, cause string, args ...string) {
	s.t.Helper()
	o := s.try(args...)
	assert.Equal(s.t, status, o.status, args)
	assert.Contains(s.t, o.stderr, cause, args)
	assert.Equal(s.t, 1, strings.Count(o.stderr, "\n"), "not one line: %q", o.stderr)
}

func (s *site) totals(point string) (m stats.Mount) {
	s.t.Helper()
	require.NoError(s.t, json.Unmarshal([]byte(s.run("stats", "--json", point)), &m))
	return m
}

func (s *site) mounts() (points []string) {
	all, err := mounttab.All()
	require.NoError(s.t, err)
	for _, m := range slices.Backward(all) {
		if mounttab.Within(m.Point, s.dir) {
			points = append(points, m.Point)
		}
	}
	return points
}

// signal sends a signal to a daemon in the background, and returns the function that waits for its end.
func (s *site) signal(pid int, signal syscall.Signal) func() {
	s.t.Helper()
	fd, err := unix.PidfdOpen(pid, 0)
	require.NoError(s.t, err)
	s.t.Cleanup(func() { unix.Close(fd) })
	require.NoError(s.t, unix.PidfdSendSignal(fd, signal, nil, 0))
	return func() {
		s.await("the daemon's end", func() bool {
			n, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
			return n > 0
		})
	}
}

func (s *site) await(what string, done func() bool) {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), fusetest.Patience)
	defer cancel()
	for !done() {
		require.NoError(s.t, ctx.Err(), "waiting for "+what)
		time.Sleep(5 * time.Millisecond)
	}
}

func (s *site) write(name, text string) {
	s.t.Helper()
	require.NoError(s.t, os.WriteFile(s.path(name), []byte(text), 0o644))
}

func (s *site) read(name string) string {
	s.t.Helper()
	data, err := os.ReadFile(s.path(name))
	require.NoError(s.t, err)
	return string(data)
}

// snapshot holds every name below a directory, with the content of each file.
func (s *site) snapshot(dir string) map[string]string {
	s.t.Helper()
	files := map[string]string{}
	require.NoError(s.t, filepath.WalkDir(s.path(dir), func(path string, entry fs.DirEntry, err error) error {
		if files[path] = ""; err == nil && entry.Type().IsRegular() {
			data, readErr := os.ReadFile(path)
			files[path], err = string(data), readErr
		}
		return err
	}))
	return files
}

// mapFile maps the first page of a file, and keeps no descriptor.
func (s *site) mapFile(name string) []byte {
	s.t.Helper()
	f, err := os.OpenFile(s.path(name), os.O_RDWR|os.O_CREATE, 0o644)
	require.NoError(s.t, err)
	defer f.Close()
	require.NoError(s.t, f.Truncate(4096))
	memory, err := unix.Mmap(int(f.Fd()), 0, 4096, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	require.NoError(s.t, err)
	s.t.Cleanup(func() { assert.NoError(s.t, unix.Munmap(memory)) })
	return memory
}
