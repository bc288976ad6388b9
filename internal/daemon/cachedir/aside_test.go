package cachedir

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/internal/base/span"
	"github.com/hybridfs/hybridfs/internal/volume"
)

func whole(path, content string) volume.Version {
	size := int64(len(content))
	return volume.Version{Path: path, Reason: volume.ReasonChanged, Size: size, Real: span.Set{{From: 0, To: size}}}
}

func begin(t *testing.T, s Store, path, content string) volume.AsideFile {
	t.Helper()
	file, err := s.Create(path)
	require.NoError(t, err)
	_, err = file.WriteAt([]byte(content), 0)
	require.NoError(t, err)
	return file
}

func keep(t *testing.T, s Store, v volume.Version, content string) string {
	t.Helper()
	file := begin(t, s, v.Path, content)
	savedAs, err := file.Keep(v)
	require.NoError(t, err)
	require.NoError(t, file.Close())
	return savedAs
}

func onlyCopy(t *testing.T, s Store) *Copy {
	t.Helper()
	copies, err := s.List()
	require.NoError(t, err)
	require.Len(t, copies, 1)
	require.NoError(t, copies[0].Measure())
	return copies[0]
}

// contents lists all that lies below the folders of a cache directory.
func contents(t *testing.T, dir string) (names []string) {
	t.Helper()
	require.NoError(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, _ fs.DirEntry, err error) error {
		if strings.Contains(name, "/") {
			names = append(names, name)
		}
		return err
	}))
	return names
}

func TestACopyAppearsOnlyWhenKeptAndIsDescribed(t *testing.T) {
	d := create(t, t.TempDir())
	s := Aside(d.Path())
	v := volume.Version{
		Path: "d/new\nline\xff", Reason: volume.ReasonGone, Size: 9000,
		Real: span.Set{{From: 0, To: 4}, {From: 8192, To: 9000}}, Owner: &volume.Owner{Mode: 0o4640, UID: 7, GID: 8},
	}
	file := begin(t, s, v.Path, "ours")
	assert.Empty(t, d.AsideFiles())
	before := time.Now()
	savedAs, err := file.Keep(v)
	require.NoError(t, err)
	require.NoError(t, file.Close())

	assert.Equal(t, []string{savedAs}, d.AsideFiles())
	c := onlyCopy(t, s)
	assert.Equal(t, v, c.Version)
	assert.Equal(t, Recorded, c.Evidence)
	assert.WithinRange(t, c.Time, before.Add(-time.Minute), time.Now().Add(time.Minute))
	require.NoError(t, c.Remove())
	assert.Empty(t, contents(t, d.Path()))
}

func TestAFailedCopyLeavesNothing(t *testing.T) {
	dir := t.TempDir()
	s := Aside(dir)
	require.NoError(t, begin(t, s, "a/b/f", "cut o").Close())
	assert.Empty(t, contents(t, dir))

	// The description cannot get its name.
	obstacle := filepath.Join(dir, s.descriptionOf("a/b/f"), "x")
	require.NoError(t, os.MkdirAll(obstacle, 0o700))
	file := begin(t, s, "a/b/f", "ours")
	_, err := file.Keep(whole("a/b/f", "ours"))
	require.Error(t, err)
	require.NoError(t, os.RemoveAll(filepath.Dir(obstacle)))
	assert.Len(t, contents(t, dir), 1, "only the draft")

	savedAs, err := file.Keep(whole("a/b/f", "ours"))
	require.NoError(t, err)
	require.NoError(t, file.Close())
	assert.Equal(t, filepath.Join(dir, "set-aside/a/b/f"), savedAs)
}

func TestTheNextMountSweepsWhatACrashOrTheUserLeft(t *testing.T) {
	dir := t.TempDir()
	s := Aside(dir)
	keep(t, s, whole("kept", "x"), "x")
	live := begin(t, s, "live", "x")
	defer live.Close()
	want := contents(t, dir)

	require.NoError(t, os.Remove(keep(t, s, whole("a/b/deleted", "x"), "x")))
	require.NoError(t, begin(t, s, "crashed", "x").(*draft).file.Close())
	keep(t, Displaced(dir), whole("theirs", "x"), "x")
	create(t, dir)
	assert.ElementsMatch(t, append(want, "displaced/theirs"), contents(t, dir))
}

func TestKeepAgain(t *testing.T) {
	for _, deleted := range []bool{false, true} {
		s := Aside(t.TempDir())
		file := begin(t, s, "d/f", "one")
		first, err := file.Keep(whole("d/f", "one"))
		require.NoError(t, err)
		listed := onlyCopy(t, s)
		if deleted {
			require.NoError(t, listed.Remove())
		}
		_, err = file.WriteAt([]byte(" two"), 3)
		require.NoError(t, err)
		second, err := file.Keep(whole("d/f", "one two"))
		require.NoError(t, err)
		require.NoError(t, file.Close())

		assert.Equal(t, first, second)
		assert.ErrorContains(t, listed.Remove(), "changed meanwhile")
		assert.Equal(t, whole("d/f", "one two"), onlyCopy(t, s).Version)
		content, err := os.ReadFile(second)
		require.NoError(t, err)
		assert.Equal(t, "one two", string(content))
	}
}

func TestZerosAreRealOnlyByADescriptionThatStillHolds(t *testing.T) {
	content := strings.Repeat("\x00", 4096) + "ours" + strings.Repeat("\x00", 8192)
	for _, c := range []struct {
		want   Evidence
		change func(copyPath, description string) error
	}{
		{Undescribed, func(_, description string) error { return os.Remove(description) }},
		{Undescribed, func(_, description string) error { return os.Truncate(description, 20) }},
		{Undescribed, func(_, description string) error {
			return os.WriteFile(description, []byte(`{"format":1,"path":"Zg==","size":12292,"real":[[0,99999]]}`), 0o600)
		}},
		{Edited, func(copyPath, _ string) error { return os.Chtimes(copyPath, time.Time{}, time.Unix(1, 0)) }},
	} {
		s := Aside(t.TempDir())
		savedAs := keep(t, s, whole("f", content), content)
		require.Zero(t, onlyCopy(t, s).MissingBytes())
		require.NoError(t, c.change(savedAs, filepath.Join(s.dir, s.descriptionOf("f"))))
		found := onlyCopy(t, s)
		assert.Equal(t, c.want, found.Evidence)
		assert.Equal(t, "f", found.Path)
		assert.Equal(t, span.Set{{From: 4096, To: 8192}}, found.Real)
	}
}

func TestAStoredDescriptionStaysReadable(t *testing.T) {
	s := Aside(t.TempDir())
	require.NoError(t, os.Chtimes(keep(t, s, whole("f", "ours"), "ours"), time.Time{}, time.Unix(5, 0)))
	const (
		name = "set-aside.info/252f10c83610ebca1a059c0bae8255eba2f95be4d1d7bcfa89d7248a82d9f111.json"
		text = `{"format":1,"path":"ZC9m","reason":"gone","time":"2026-01-02T03:04:05Z","size":4,"mtime_ns":5000000000,
			"real":[[1,3]],"owner":{"mode":420,"uid":1,"gid":2}}`
	)
	require.NoError(t, os.WriteFile(filepath.Join(s.dir, name), []byte(text), 0o600))
	assert.Equal(t, volume.Version{
		Path: "d/f", Reason: volume.ReasonGone, Size: 4, Real: span.Set{{From: 1, To: 3}}, Owner: &volume.Owner{Mode: 0o644, UID: 1, GID: 2},
	}, onlyCopy(t, s).Version)
}

func TestACopyHasOneTaker(t *testing.T) {
	s := Aside(t.TempDir())
	keep(t, s, whole("f", "x"), "x")
	first, err := onlyCopy(t, s).Take()
	require.NoError(t, err)
	defer first.Close()
	_, err = onlyCopy(t, s).Take()
	assert.ErrorContains(t, err, "another command")
}
