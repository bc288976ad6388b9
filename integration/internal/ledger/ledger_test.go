package ledger

import (
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestEveryWriterNoticesARollback(t *testing.T) {
	root, stale := t.TempDir(), t.TempDir()
	l, err := New(root, Config{Seed: 1})
	require.NoError(t, err)
	require.NoError(t, os.CopyFS(stale, os.DirFS(root)))

	// The appender may happen to be empty again, so a writer gets as many rounds as it needs.
	deadline := time.Now().Add(2 * time.Minute)
	for i, w := range l.writers {
		for w.verify(writerDir(stale, i)) == nil {
			require.True(t, time.Now().Before(deadline), "%T accepts its first state for ever", w)
			require.NoError(t, l.Verify(root))
			round := l.Begin(root)
			time.Sleep(50 * time.Millisecond)
			round.Seal()
			require.NoError(t, round.Wait())
		}
		require.NoError(t, l.Verify(root))
	}
}
