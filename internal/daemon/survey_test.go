package daemon

import (
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/internal/testing/fusetest"
)

// The default cache directory, and the claim, go by the resolved path.
func TestAPathResolvesTheSameWhetherBackingIsThereOrNot(t *testing.T) {
	dir := fusetest.Dir(t, "media/nas", "home")
	for link, target := range map[string]string{"home/relative": "../media/nas/photos", "home/absolute": dir + "/media/nas", "chain": "home/relative/"} {
		require.NoError(t, os.Symlink(target, dir+"/"+link))
	}
	t.Chdir(dir + "/home/absolute")
	paths := []string{"photos", "./photos/", dir + "/chain", dir + "/home//absolute/photos", dir + "/home/absolute/../nas/photos"}
	for _, path := range paths {
		found, err := survey(t.Context(), path, ".")
		require.NoError(t, err)
		assert.Equal(t, dir+"/media/nas/photos", found.backing, path)
		assert.Equal(t, dir+"/media/nas", found.mountPoint)
		assert.ErrorIs(t, found.absent, os.ErrNotExist, path)
	}
	require.NoError(t, os.Mkdir("photos", 0o755))
	for _, path := range paths {
		found, err := survey(t.Context(), path, ".")
		require.NoError(t, err)
		resolved, err := resolveBacking(path)
		require.NoError(t, err)
		assert.Equal(t, findings{backing: resolved, mountPoint: dir + "/media/nas"}, found, path)
		assert.Equal(t, dir+"/media/nas/photos", resolved)
	}
}

func TestAWrongPathIsNoAbsence(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.WriteFile(dir+"/file", nil, 0o600))
	require.NoError(t, os.Symlink("loop", dir+"/loop"))
	for _, name := range []string{"/file", "/file/below", "/loop"} {
		found, err := survey(t.Context(), dir+name, dir)
		require.NoError(t, err)
		assert.NoError(t, found.absent, name)
		assert.False(t, isEmpty(dir+name), name)
	}
	assert.False(t, isEmpty(dir))
	assert.True(t, isEmpty(t.TempDir()))
}
