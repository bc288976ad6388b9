package fs

import (
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func list(t *testing.T, path string) []string {
	t.Helper()
	dir, err := os.Open(path)
	require.NoError(t, err)
	defer dir.Close()
	names, err := dir.Readdirnames(0)
	require.NoError(t, err)
	return names
}

func TestANameThatStaysIsListedOnceWhileOthersComeAndGo(t *testing.T) {
	eachSetup(t, func(t *testing.T, m *testMount) {
		const files = 150
		name := func(kind string, i int) string { return fmt.Sprintf("%s%0200d", kind, i) }
		var want, got []string
		for i := range files {
			want = append(want, name("stays", i))
			writeFile(t, m.backing(name("stays", i)), "")
			writeFile(t, m.backing(name("goes", i)), "")
		}
		dir, err := os.Open(m.path(""))
		require.NoError(t, err)
		defer dir.Close()
		for round := 0; ; round++ {
			names, err := dir.Readdirnames(20)
			if err == io.EOF {
				break
			}
			require.NoError(t, err)
			for _, name := range names {
				if strings.HasPrefix(name, "stays") {
					got = append(got, name)
				}
			}
			for i := 7 * round; i < min(7*round+7, files); i++ {
				require.NoError(t, os.Remove(m.path(name("goes", i))))
			}
			writeFile(t, m.path(name("comes", round)), "")
			list(t, m.path("")) // a second reader replaces our listing and the kernel's
		}
		assert.ElementsMatch(t, want, got)
	})
}
