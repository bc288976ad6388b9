package workload

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

func start(t *testing.T, seed uint64) *Workload {
	t.Helper()
	w, err := New(Config{Reference: t.TempDir(), Subject: t.TempDir(), Seed: seed, MaxFileSize: 128 << 10})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, w.Close()) })
	return w
}

func TestTwoPlainDirectoriesAgree(t *testing.T) {
	w := start(t, 1)
	require.NoError(t, w.Run(3000))
	require.NoError(t, w.Compare())
}

func TestASeedFixesTheOperations(t *testing.T) {
	first, again, other := start(t, 1), start(t, 1), start(t, 2)
	for _, w := range []*Workload{first, again, other} {
		require.NoError(t, w.Run(200))
	}
	require.Equal(t, first.history, again.history)
	require.NotEqual(t, first.history, other.history)
}

func TestWrongBytesAreNoticed(t *testing.T) {
	w := start(t, 1)
	for _, name := range fileNames {
		path := filepath.Join(w.config.Subject, "a", name)
		content, err := os.ReadFile(path)
		require.NoError(t, err)
		content[len(content)/2] ^= 1
		require.NoError(t, os.WriteFile(path, content, 0o644))
	}
	require.ErrorContains(t, w.Compare(), "a/f0")
	require.ErrorContains(t, w.Run(3000), "seed 1, operation")
}
