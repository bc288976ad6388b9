package cachedir

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func init() { lockPatience = 0 }

func create(t *testing.T, path string) *Dir {
	t.Helper()
	d, err := Create(path)
	require.NoError(t, err)
	t.Cleanup(d.Close)
	return d
}

func perm(t *testing.T, path string) os.FileMode {
	t.Helper()
	info, err := os.Stat(path)
	require.NoError(t, err)
	return info.Mode().Perm()
}

func TestTheDirectoryIsPrivateAndLocked(t *testing.T) {
	path := t.TempDir()
	require.NoError(t, os.Chmod(path, 0o777))
	d := create(t, path)
	assert.EqualValues(t, 0o700, perm(t, path))
	assert.True(t, d.Fresh())
	require.NoError(t, os.WriteFile(d.StorePath(), []byte("x"), 0o600))

	_, err := Create(path)
	assert.ErrorContains(t, err, "in use")
	_, err = Open(path, false)
	assert.ErrorContains(t, err, "in use")
	assert.FileExists(t, d.StorePath())

	d.Close()
	assert.False(t, create(t, path).Fresh())
}

func TestAbandonRemovesOnlyWhatItMade(t *testing.T) {
	base := t.TempDir()
	d := create(t, base+"/a/b")
	require.NoError(t, os.WriteFile(d.StorePath(), []byte("x"), 0o600))
	d.Abandon()
	assert.NoDirExists(t, base+"/a")

	require.NoError(t, os.WriteFile(base+"/"+storeName, []byte("dirty"), 0o600))
	create(t, base).Abandon()
	assert.FileExists(t, base+"/"+storeName)
}

func TestADirectoryWithOtherFilesIsLeftAlone(t *testing.T) {
	path := t.TempDir()
	require.NoError(t, os.Chmod(path, 0o755))
	require.NoError(t, os.WriteFile(path+"/photo", nil, 0o600))
	_, err := Create(path)
	assert.ErrorContains(t, err, "a directory of its own")
	assert.EqualValues(t, 0o755, perm(t, path))
	_, err = Open(path, false)
	assert.ErrorContains(t, err, "holds no hybridfs cache")
}

func TestALinkIsNoCache(t *testing.T) {
	path := t.TempDir()
	require.NoError(t, os.Symlink(t.TempDir()+"/elsewhere", path+"/"+storeName))
	_, err := Create(path)
	assert.ErrorContains(t, err, "not a regular file")
}

func TestDefaultIsOnePerBackingDirectory(t *testing.T) {
	t.Setenv("XDG_CACHE_HOME", "/c")
	a, err := Default("/a/data")
	require.NoError(t, err)
	b, err := Default("/b/data")
	require.NoError(t, err)
	assert.NotEqual(t, a, b)
	assert.Regexp(t, `^/c/hybridfs/data-[0-9a-f]{16}$`, a)
}

func TestSetAsideOverwritesNothingAndStaysInside(t *testing.T) {
	d := create(t, t.TempDir())
	long := strings.Repeat("n", 255)
	var made []string
	for _, c := range []struct{ path, want string }{
		{"a/b", "a/b"},
		{"a/b", "a/b.1"},
		{"a/b/c", "c"},
		{"../../x", "x"},
		{"", "unnamed"},
		{"new\nline\xff", "new\nline\xff"},
		{long, long},
		{long, long[:253] + ".1"},
		{strings.Repeat(long+"/", 20) + "deep", "deep"},
	} {
		savedAs := keep(t, Aside(d.Path()), whole(c.path, "x"), "x")
		assert.Equal(t, filepath.Join(d.Path(), asideName, c.want), savedAs)
		made = append(made, savedAs)
	}
	assert.ElementsMatch(t, made, d.AsideFiles())
}

func TestTheLogIsBounded(t *testing.T) {
	d := create(t, t.TempDir())
	log := d.Log()
	assert.NoFileExists(t, log.path)
	for _, c := range "abc" {
		_, err := log.Write(bytes.Repeat([]byte{byte(c)}, maxLogBytes))
		require.NoError(t, err)
	}
	for path, want := range map[string]byte{log.path: 'c', log.path + ".1": 'b'} {
		data, err := os.ReadFile(path)
		require.NoError(t, err)
		assert.Len(t, data, maxLogBytes)
		assert.Equal(t, want, data[0])
	}
}

func TestARevocationLastsAndNeedsNoDirectoryBeforehand(t *testing.T) {
	r := Revocations{t.TempDir() + "/state/revoked"}
	assert.False(t, r.Revoked("a/b"))
	assert.NoDirExists(t, r.dir)
	require.NoError(t, r.Revoke("a/b"))
	require.NoError(t, r.Revoke("a/b"))
	assert.True(t, Revocations{r.dir}.Revoked("a/b"))
	assert.False(t, r.Revoked("a"))
	assert.EqualValues(t, 0o700, perm(t, r.dir))
	assert.Error(t, Revocations{}.Revoke("a"))

	require.NoError(t, r.Reinstate("a/b"))
	assert.False(t, r.Revoked("a/b"))
}
