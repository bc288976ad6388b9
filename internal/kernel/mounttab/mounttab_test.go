package mounttab

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestWithinComparesWholeElements(t *testing.T) {
	assert.True(t, Within("/a", "/a"))
	assert.True(t, Within("/a/b", "/a"))
	assert.True(t, Within("/a", "/"))
	assert.False(t, Within("/ab", "/a"))
	assert.False(t, Within("/", "/a"))
}

func TestResolveFollowsLinksBeforeDotDot(t *testing.T) {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	require.NoError(t, err)
	require.NoError(t, os.MkdirAll(dir+"/a b/c", 0o700))
	require.NoError(t, os.Symlink("a b/c", dir+"/link"))
	got, err := Resolve(dir + "/link/../")
	require.NoError(t, err)
	assert.Equal(t, dir+"/a b", got)
	_, err = Resolve(dir + "/missing")
	assert.ErrorIs(t, err, os.ErrNotExist)
}

func TestNumericOption(t *testing.T) {
	assert.Equal(t, 1000, numericOption("rw,user_id=1000,group_id=7", "user_id"))
	assert.Equal(t, 7, numericOption("rw,user_id=1000,group_id=7", "group_id"))
}
