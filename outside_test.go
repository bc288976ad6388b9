package hybridfs_test

import (
	"bytes"
	"fmt"
	"go/format"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/internal/kernel/mounttab"
	"github.com/hybridfs/hybridfs/internal/testing/fusetest"
)

const module = "github.com/hybridfs/hybridfs"

// buildOutside builds a program in a module of its own. That requires what ours does, so nothing is fetched.
func (s site) buildOutside(program []byte) {
	checkout, err := os.Getwd()
	require.NoError(s.t, err)
	ours, err := os.ReadFile("go.mod")
	require.NoError(s.t, err)
	sums, err := os.ReadFile("go.sum")
	require.NoError(s.t, err)
	theirs := strings.Replace(string(ours), "module "+module, "module example.com/outside", 1) +
		fmt.Sprintf("\nrequire %s v0.0.0\nreplace %[1]s => %q\n", module, checkout)
	for name, text := range map[string][]byte{"main.go": program, "go.mod": []byte(theirs), "go.sum": sums} {
		require.NoError(s.t, os.WriteFile(s.path(name), text, 0o644))
	}
	build := exec.CommandContext(s.t.Context(), "go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", "outside")
	build.Dir, build.Env = s.dir, append(os.Environ(), "GOPROXY=off", "GOWORK=off")
	out, err := build.CombinedOutput()
	require.NoError(s.t, err, string(out))
}

// The manual's program caches only the first 64 KiB of each file, which no built-in policy does.
func TestAShortProgramInAnotherModuleMountsWithItsOwnPolicy(t *testing.T) {
	manual, err := os.ReadFile("docs/library.md")
	require.NoError(t, err)
	match := regexp.MustCompile("(?s)```go\n(package main\n.*?)```").FindSubmatch(manual)
	require.NotNil(t, match)
	program, err := format.Source(match[1])
	require.NoError(t, err)
	assert.Less(t, bytes.Count(program, []byte("\n")), 40)

	// Not newSite: it moves the user's cache directory, and with it Go's.
	fusetest.Need(t)
	s := site{t, fusetest.Dir(t, "backing", "mnt")}
	s.buildOutside(program)
	data := bytes.Repeat([]byte("0123456789abcdef"), 1<<14)
	require.NoError(t, os.WriteFile(s.path("backing/f"), data, 0o644))
	cmd := exec.Command(s.path("outside"), "backing", "mnt", "cache")
	cmd.Dir, cmd.Stderr = s.dir, os.Stderr
	process := fusetest.Start(t, cmd)
	s.await("the mount", func() bool {
		entry, _ := mounttab.At(s.path("mnt"))
		return entry != nil
	})

	attribute := func(path, name string) string {
		value := make([]byte, 100)
		n, _ := syscall.Getxattr(s.path(path), "user.hybridfs."+name, value)
		return string(value[:max(n, 0)])
	}
	assert.Equal(t, "heads", attribute("mnt", "policy"))
	s.shell("cmp mnt/f backing/f")
	s.await("the fill", func() bool { return attribute("mnt/f", "cached_bytes") == "65536" })
	s.shell("dd if=mnt/f iflag=direct bs=256K status=none | cmp - backing/f")
	assert.Equal(t, "16", attribute("mnt/f", "read_hits"))
	assert.Equal(t, "65536", attribute("mnt/f", "cached_bytes"))

	entry, err := mounttab.At(s.path("mnt"))
	require.NoError(t, err)
	require.NoError(t, entry.Detach())
	assert.Zero(t, process.Wait())
}
