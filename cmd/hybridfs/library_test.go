package main

import (
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs"
)

// The test's own process serves the mount, and outlives it: umount must not wait for its exit.
func TestCommandsSteerAMountOfTheLibrary(t *testing.T) {
	s := newSite(t)
	server, err := hybridfs.Mount(t.Context(), s.path("backing"), s.path("mnt"),
		hybridfs.Config{CacheDir: s.path("cache"), CacheSize: 8 << 20, WritebackDelay: time.Hour})
	require.NoError(t, err)
	write := func(text string) {
		require.Zero(t, s.begin(exec.Command("sh", "-c", `printf "$0" > "$1"`, text, s.path("mnt/f")))().status)
	}
	write("first")
	assert.Equal(t, os.Getpid(), s.totals("mnt").PID)
	s.run("flush", "mnt")
	assert.Equal(t, "first", s.read("backing/f"))
	for _, command := range []string{"evict", "warm", "pin", "unpin", "conflicts"} {
		s.run(command, "mnt")
	}
	s.refused(exitFailure, "in use", "check", "--cache=cache")

	write("second")
	s.run("umount", "mnt")
	assert.Equal(t, "second", s.read("backing/f"))
	s.run("check", "--cache=cache")
	require.NoError(t, server.Wait())
}
