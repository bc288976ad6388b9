package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

// The make targets are only looked up: one of them runs this test.
func TestTheReadmesCommandsWork(t *testing.T) {
	harness.NeedFUSE(t)
	harness.NeedTool(t, "make")
	readme, err := os.ReadFile("../README.md")
	require.NoError(t, err)
	dir := harness.Dir(t)
	require.NoError(t, os.Symlink(harness.Binary(t), filepath.Join(dir, "hybridfs")))
	require.NoError(t, os.CopyFS(filepath.Join(dir, "docs"), os.DirFS("../docs")))

	targets := harness.Run(t, "make", "-s", "-C", "..", "help")
	var output strings.Builder
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllSubmatch(readme, -1) {
		for line := range strings.Lines(string(block[1])) {
			cmd := exec.Command("sh", "-c", line)
			cmd.Dir = dir
			if words := strings.Fields(line); words[0] == "make" {
				require.Contains(t, targets, "  "+words[1]+" ")
				continue
			}
			output.WriteString(harness.Must(t, cmd))
		}
	}
	require.Contains(t, output.String(), "Cached")
	require.False(t, harness.Mounted(t, filepath.Join(dir, "fast")))
	harness.Run(t, "diff", "-r", "../docs", filepath.Join(dir, "slow/docs"))
}

func TestTheManualsLinksLeadSomewhere(t *testing.T) {
	pages, err := filepath.Glob("../docs/*.md")
	require.NoError(t, err)
	for _, page := range append(pages, "../README.md", "../CONTRIBUTING.md") {
		text, err := os.ReadFile(page)
		require.NoError(t, err)
		for _, link := range regexp.MustCompile(`\]\(([^):#]+)[)#]`).FindAllSubmatch(text, -1) {
			require.FileExists(t, filepath.Join(filepath.Dir(page), string(link[1])), page)
		}
	}
}
