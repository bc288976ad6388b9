//go:build filebench

package integration

import (
	"os"
	"regexp"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

func TestFilebench(t *testing.T) {
	harness.NeedTool(t, "filebench", "setarch")
	for _, run := range []struct{ load, writePolicy string }{{"webserver", "flush"}, {"varmail", "flush"}, {"varmail", "persist"}} {
		t.Run(run.load+"-"+run.writePolicy, func(t *testing.T) {
			m := harness.Start(t, "--cache-size=512MiB", "--write-policy="+run.writePolicy)
			text, err := os.ReadFile("filebench/" + run.load + ".f")
			require.NoError(t, err)
			script := harness.Dir(t) + "/load.f"
			write(t, script, regexp.MustCompile(`(?m)^set \$dir=.*$`).ReplaceAllLiteral(text, []byte("set $dir="+m.Dir)))

			// filebench hangs under address space randomisation.
			out := harness.Run(t, "setarch", "-R", "filebench", "-f", script)
			require.NotRegexp(t, `(?i)failed|error|abort`, out)
			summary := regexp.MustCompile(`IO Summary: +[1-9].*`).FindString(out)
			require.NotEmpty(t, summary, out)
			t.Logf("%s\n%s", summary, m.Run("stats", m.Dir))
		})
	}
}
