package main

import (
	"encoding/json"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/internal/base/span"
	"github.com/hybridfs/hybridfs/internal/control"
	"github.com/hybridfs/hybridfs/internal/daemon/cachedir"
	"github.com/hybridfs/hybridfs/internal/volume"
)

func (s *site) conflicts(args ...string) []conflictEntry {
	s.t.Helper()
	var report conflictReport
	require.NoError(s.t, json.Unmarshal([]byte(s.run(append([]string{"conflicts", "--json"}, args...)...)), &report))
	require.NotNil(s.t, report.Conflicts)
	return report.Conflicts
}

// setAside stores a version as the daemon does. A dash is a byte that is not real, and a dot a real hole.
func (s *site) setAside(path, picture string) {
	s.t.Helper()
	file, err := cachedir.Aside(s.path("cache")).Create(path)
	require.NoError(s.t, err)
	defer file.Close()
	v := volume.Version{Path: path, Reason: volume.ReasonChanged, Size: int64(len(picture))}
	v.Real = span.Set{}.Add(0, v.Size)
	for i, b := range []byte(picture) {
		if off := int64(i); b == '-' {
			v.Real = v.Real.Remove(off, off+1)
		} else if b != '.' {
			_, err := file.WriteAt([]byte{b}, off)
			require.NoError(s.t, err)
		}
	}
	_, err = file.Keep(v)
	require.NoError(s.t, err)
}

func TestAConflictIsListedWithoutAMountAndResolvedWithOne(t *testing.T) {
	s := crashed(t)
	s.write("backing/"+oddName, "theirs")
	assert.Contains(t, s.try("recover", "--cache=cache", "backing").stdout, "hybridfs conflicts --cache cache")
	listed := s.conflicts("--cache=cache")
	require.Len(t, listed, 1)
	assert.Equal(t, oddName, string(listed[0].PathBase64))
	assert.Equal(t, []byteRange{{0, 15}}, listed[0].Real)
	assert.NotContains(t, s.run("conflicts", "--cache=cache"), "\x1b")
	s.refused(exitFailure, "mount it first", "resolve", "--ours", "cache/set-aside/"+oddName)

	s.mount()
	assert.Equal(t, listed, s.conflicts("mnt"))
	assert.Contains(t, s.run("resolve", "--ours", "mnt/"+oddName), "cache/displaced/d/new")
	assert.Equal(t, "only on the SSD", s.read("backing/"+oddName))
	assert.Equal(t, "theirs", s.read("cache/displaced/"+oddName))
	assert.Empty(t, s.totals("mnt").SetAside)
	assert.Equal(t, "No conflicts.\n", s.run("conflicts", "mnt"))
	s.refused(exitFailure, "has no conflict", "resolve", "--ours", "mnt/"+oddName)
}

func TestOursWritesOnlyWhatIsReal(t *testing.T) {
	s := newSite(t)
	s.mount("--write-policy=unsafe")
	holes, data := strings.Repeat(".", 3*4096), strings.Repeat("x", 3*4096)
	for name, c := range map[string]struct{ theirs, ours, want string }{
		"shorter":    {"0123456789", "ab", "ab"},
		"empty":      {"0123456789", "", ""},
		"real holes": {data, holes + "a", strings.Repeat("\x00", len(holes)) + "a"},
		"cut":        {"0123456789", "a--b-", "a12b4"},
		"extended":   {"012", "a--bc", "a12bc"},
	} {
		s.write("backing/"+name, c.theirs)
		require.NoError(t, os.Link(s.path("backing/"+name), s.path("backing/"+name+" link")))
		s.setAside(name, c.ours)
		said := s.run("resolve", "--ours", "mnt/"+name)
		assert.Equal(t, strings.Contains(c.ours, "-"), strings.Contains(said, "blend"), said)
		assert.Equal(t, c.want, s.read("backing/"+name+" link"), name)
		assert.Equal(t, c.theirs, s.read("cache/displaced/"+name), name)
	}
}

func TestARefusalOfOursChangesNothing(t *testing.T) {
	s := newSite(t, "outside", "backing/folder")
	s.write("backing/short", "01")
	s.write("backing/file", "theirs")
	s.write("outside/f", "not ours to touch")
	require.NoError(t, os.Symlink(s.path("outside"), s.path("backing/linked")))
	require.NoError(t, os.Symlink(s.path("outside/f"), s.path("backing/link")))
	s.mount()
	cases := []struct{ path, ours, cause string }{
		{"short", "a--b", "only 2 bytes"},
		{"gone/f", "a--b", "is gone"},
		{"linked/f", "ours", "symbolic link"},
		{"link", "ours", "symbolic link"},
		{"folder", "ours", "no longer a regular file"},
		{"file/f", "ours", "no longer a folder"},
	}
	for _, c := range cases {
		s.setAside(c.path, c.ours)
	}
	state := func() map[string]string {
		all := s.snapshot("backing")
		maps.Copy(all, s.snapshot("outside"))
		maps.Copy(all, s.snapshot("cache/set-aside"))
		return all
	}
	before := state()
	for _, c := range cases {
		s.refused(exitFailure, c.cause, "resolve", "--ours", "mnt/"+c.path)
	}
	s.run("flush", "mnt")
	assert.Equal(t, before, state())
	s.run("resolve", "--theirs", "mnt/linked/f")
	assert.Len(t, s.conflicts("mnt"), len(cases)-1)
}

func TestACopyIsChosenByItsOwnPath(t *testing.T) {
	s := newSite(t)
	s.write("backing/f", "theirs")
	require.NoError(t, os.Symlink("mnt", s.path("shortcut")))
	s.mount()
	for _, ours := range []string{"first", "second", "third"} {
		s.setAside("f", ours)
	}
	s.refused(exitFailure, "has 3 copies", "resolve", "--ours", "mnt/f")
	s.refused(exitFailure, "has 3 copies", "resolve", "--theirs", "shortcut/f")
	s.refused(exitFailure, "no copy", "resolve", "--theirs", "cache/set-aside/g")
	assert.Contains(t, s.run("conflicts", "mnt"), "--ours "+s.path("cache/set-aside/f.2"))

	s.run("resolve", "--ours", "--no-backup", "cache/set-aside/f.1")
	assert.NoDirExists(t, s.path("cache/displaced"))
	s.run("umount", "mnt")
	s.run("resolve", "--theirs", "cache/set-aside/f.2")
	require.NoError(t, os.Remove(s.path("cache/set-aside/f")))
	assert.Empty(t, s.conflicts("--cache=cache"))
	assert.Equal(t, "second", s.read("backing/f"))
}

func TestCopiesOfTheFirstRelease(t *testing.T) {
	s := newSite(t, "cache/set-aside")
	theirs := strings.Repeat("t", 8192)
	s.write("backing/f", theirs)
	s.write("cache/set-aside/f", strings.Repeat("\x00", 4096)+"ours")
	s.write("cache/set-aside/g", "")
	s.write("cache/set-aside/g.1", "ours")
	s.mount()
	listed := s.conflicts("mnt")
	require.Len(t, listed, 3)
	assert.Equal(t, cachedir.Undescribed, listed[0].Description)
	assert.Equal(t, []byteRange{{4096, 4}}, listed[0].Real)

	s.refused(exitFailure, "has 2 copies", "resolve", "--ours", "mnt/g")
	s.refused(exitFailure, "copy that failed", "resolve", "--ours", "cache/set-aside/g")
	s.refused(exitFailure, "its number", "resolve", "--ours", "cache/set-aside/g.1")
	assert.Contains(t, s.run("resolve", "--ours", "mnt/f"), "no description")
	assert.Equal(t, theirs[:4096]+"ours", s.read("backing/f"))
}

func TestWrongUseOfConflictsAndResolve(t *testing.T) {
	s := newSite(t)
	s.refused(exitUsage, "either", "resolve", "f")
	s.refused(exitUsage, "either", "resolve", "--ours", "--theirs", "f")
	s.refused(exitUsage, "--no-backup", "resolve", "--theirs", "--no-backup", "f")
	s.refused(exitUsage, "MOUNTPOINT", "conflicts")
	s.refused(exitUsage, "unexpected", "conflicts", "--cache=cache", "mnt")
	s.refused(exitUsage, "adopt", "recover", "--cache=cache", "--adopt", "--discard")
	s.refused(exitUsage, "BACKING", "recover", "--cache=cache", "--adopt")
	s.refused(exitFailure, "neither", "resolve", "--theirs", "backing/f")
	s.refused(exitFailure, "--cache DIR", "conflicts", "mnt")
	s.refused(exitFailure, "holds no hybridfs cache", "conflicts", "--cache=backing")
}

func TestAHeldVersionIsListedAndCannotBePutInPlace(t *testing.T) {
	held := []control.Held{{Path: []byte("f"), Reason: string(volume.ReasonChanged), Error: "no space left on device"}}
	all := &conflicts{cacheDir: "/c", point: "/m", held: held}
	var out strings.Builder
	all.print(&out)
	assert.Contains(t, out.String(), "make room in /c")
	assert.Equal(t, []conflictEntry{{Path: "f", Reason: "changed", Held: true, Error: held[0].Error}}, all.report().Conflicts)
	assert.ErrorContains(t, (&choice{all: all, path: "f", held: held}).keepOurs(&out, nil, true), "no copy yet")
}

func TestTheJSONOfConflictsIsKeptAndDocumented(t *testing.T) {
	manual, err := os.ReadFile("../../docs/operating.md")
	require.NoError(t, err)
	const fields = `path path_base64 reason held error copy copy_base64 time size real real.offset real.length
		missing_bytes description owner owner.uid owner.gid owner.mode`
	assert.ElementsMatch(t, strings.Fields(fields), jsonFields(reflect.TypeFor[conflictEntry](), ""))
	for field := range strings.FieldsSeq(fields) {
		assert.True(t, strings.Contains(string(manual), "`"+strings.TrimPrefix(filepath.Ext("."+field), ".")+"`"), field)
	}
}

func TestSuggestedPathsCanBePasted(t *testing.T) {
	for _, path := range []string{"/a/b.c", "it's $HOME", `back\slash`, oddName + `'\n`} {
		var line strings.Builder
		say(&line, "printf %%s %s", shellWord(path))
		echoed, err := exec.Command("bash", "-c", line.String()).Output()
		require.NoError(t, err)
		assert.Equal(t, path, string(echoed))
	}
}
