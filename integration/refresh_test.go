package integration

import (
	"os"
	"testing"

	"github.com/pkg/xattr"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

// underEachTrust runs a test on a warm mount, in each setting that does not look for outside changes.
func underEachTrust(t *testing.T, test func(t *testing.T, m *harness.Mount)) {
	t.Parallel()
	for _, flag := range []string{exclusive, "--revalidate=never"} {
		t.Run(flag, func(t *testing.T) {
			t.Parallel()
			m := harness.New(t, flag)
			plantLibrary(t, m.Backing)
			m.Start()
			m.Run("warm", m.Dir)
			browse(t, m.Dir) // so that the kernel has something to forget too
			test(t, m)
		})
	}
}

func TestRefreshShowsOutsideChanges(t *testing.T) {
	underEachTrust(t, func(t *testing.T, m *harness.Mount) {
		require.NoFileExists(t, m.Path("photos/0/new"))
		write(t, m.BackingPath("photos/0/new"), []byte("new"))
		write(t, m.BackingPath("vacant/deep/new"), []byte("deep"))
		require.NoError(t, os.Remove(m.BackingPath("photos/3/3.txt")))
		write(t, m.BackingPath("db"), noise(2, 16*block))
		write(t, m.BackingPath("nothing"), []byte("something"))
		require.NoError(t, os.Chmod(m.BackingPath("photos/1/5.txt"), 0o600))
		require.NoError(t, xattr.Set(m.BackingPath("photos"), "user.album", []byte("winter")))
		require.NoError(t, os.Remove(m.BackingPath("latest")))
		require.NoError(t, os.Symlink("db", m.BackingPath("latest")))
		require.NoFileExists(t, m.Path("photos/0/new"))

		m.Run("refresh", m.Dir)
		requireContent(t, m.Path("photos/0/new"), []byte("new"))
		assert.NoFileExists(t, m.Path("photos/3/3.txt"))
		requireContent(t, m.Path("db"), noise(2, 16*block))
		assert.EqualValues(t, 0o600, stat(t, m.Path("photos/1/5.txt")).Mode&0o777)
		want := browse(t, m.Backing)
		assert.Equal(t, want, browse(t, m.Dir))
		m.Restart()
		assert.Equal(t, want, browse(t, m.Dir))
	})
}

func TestRefreshTakesThePathThatChanged(t *testing.T) {
	underEachTrust(t, func(t *testing.T, m *harness.Mount) {
		write(t, m.BackingPath("db"), noise(2, 20*block))
		m.Run("refresh", m.Path("db"))
		requireContent(t, m.Path("db"), noise(2, 20*block))

		require.NoError(t, os.Remove(m.BackingPath("nothing")))
		m.Run("refresh", m.Path("nothing"))
		assert.NoFileExists(t, m.Path("nothing"))

		require.NoDirExists(t, m.Path("vacant/deep"))
		write(t, m.BackingPath("vacant/deep/new"), []byte("new"))
		m.Run("refresh", m.Path("vacant/deep/new"))
		requireContent(t, m.Path("vacant/deep/new"), []byte("new"))
		requireRefusal(t, m.Try("refresh", m.Path("vacant/nowhere")), 1, "vacant/nowhere: no such file")
	})
}
