package main

import (
	"maps"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const oddName = "d/new\nline, \xff\x1b"

// crashed leaves a cache with one dirty file, of which backing has only the name.
func crashed(t *testing.T) *site {
	s := newSite(t, "backing/d")
	s.mount("--write-policy=persist")
	f, err := os.Create(s.path("mnt/" + oddName))
	require.NoError(t, err)
	_, err = f.WriteString("only on the SSD")
	require.NoError(t, err)
	require.NoError(t, f.Sync())
	// Damage to a commit that was the last just before a crash would look like a torn write.
	require.NoError(t, f.Chmod(0o640))
	require.NoError(t, f.Sync())
	require.NoError(t, f.Close())
	s.signal(s.totals("mnt").PID, syscall.SIGKILL)()
	s.refused(0, "had died", "umount", "mnt")
	require.NotContains(t, s.read("backing/"+oddName), "SSD")
	return s
}

func TestRecoverListsAndThenWritesBack(t *testing.T) {
	s := crashed(t)
	before := s.snapshot("")
	const listed = `d/new\nline, \xff\x1b`
	assert.Contains(t, s.run("check", "--cache=cache"), listed)
	assert.Contains(t, s.run("recover", "--cache=cache", "--list"), listed)
	assert.True(t, maps.Equal(before, s.snapshot("")), "looking changed something")

	assert.Contains(t, s.run("recover", "--cache=cache", "backing"), listed)
	assert.Equal(t, "only on the SSD", s.read("backing/"+oddName))
	assert.Contains(t, s.run("check", "--cache=cache"), "0 B in 0 files")
}

func TestDirtyDataOutlastsAnAbsentBackingDirectory(t *testing.T) {
	s := crashed(t)
	require.NoError(t, os.Rename(s.path("backing"), s.path("away")))
	require.NoError(t, os.Mkdir(s.path("backing"), 0o755))
	before := s.snapshot("")
	s.refused(exitFailure, s.path("backing"), mountArgs("backing", "mnt")...)
	s.refused(exitFailure, s.path("backing"), "recover", "--cache=cache", "backing")
	assert.True(t, maps.Equal(before, s.snapshot("")), "a refusal changed something")

	s.run("recover", "--cache=cache", "--to=rescued")
	assert.Equal(t, "only on the SSD", s.read("rescued/"+oddName))
	assert.Contains(t, s.run("recover", "--cache=cache", "--discard"), "in 1 file")
	s.mount()
	assert.Zero(t, s.totals("mnt").DirtyBytes)
}

func TestRecoverSetsOurVersionAside(t *testing.T) {
	s := crashed(t)
	s.write("backing/"+oddName, "theirs")
	o := s.try("recover", "--cache=cache", "backing")
	assert.Zero(t, o.status)
	assert.Contains(t, o.stdout, "cache/set-aside/d/new")
	assert.NotContains(t, o.stdout+o.stderr, "\x1b")
	assert.Equal(t, "theirs", s.read("backing/"+oddName))
	assert.Equal(t, "only on the SSD", s.read("cache/set-aside/"+oddName))
	s.mount()
	assert.Len(t, s.totals("mnt").SetAside, 1)
}

func TestCheckFailsOnDamage(t *testing.T) {
	s := crashed(t)
	s.write("cache/cache", strings.ReplaceAll(s.read("cache/cache"), "only on the SSD", "only on the HDD"))
	o := s.try("check", "--cache=cache")
	assert.Equal(t, exitFailure, o.status)
	assert.Contains(t, o.stderr, "damaged")
}
