package integration

import (
	"encoding/json"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

// benchCommand returns a bench whose scratch folders must be gone when the test ends.
func benchCommand(t *testing.T, flags ...string) (cmd *exec.Cmd, ssd string) {
	harness.NeedFUSE(t)
	disk, ssd := harness.Dir(t), harness.Dir(t)
	t.Cleanup(func() {
		require.Empty(t, list(t, disk))
		require.Empty(t, list(t, ssd))
	})
	return exec.Command(harness.Binary(t), append([]string{"bench", disk, "--cache", ssd, "--cache-size=12MiB", "--duration=100ms"}, flags...)...), ssd
}

func TestBenchComparesBareWithMounted(t *testing.T) {
	t.Parallel()
	cmd, _ := benchCommand(t, "--json", "--load=webserver,randread,varmail,skewed", "--write-policy=persist")
	var report struct {
		Results []struct {
			Load, Run string
			Speed     float64 `json:"requests_per_second"`
			Hits      int     `json:"read_hits"`
			Misses    int     `json:"read_misses"`
		}
	}
	require.NoError(t, json.Unmarshal([]byte(harness.Must(t, cmd)), &report))

	var runs []string
	for _, row := range report.Results {
		runs = append(runs, row.Load+" "+row.Run)
		require.Positive(t, row.Speed)
		switch fits := row.Load != "skewed"; {
		case fits && row.Run == "cold":
			require.Positive(t, row.Misses, row.Load)
		case fits && row.Run == "warm":
			require.Positive(t, row.Hits, row.Load)
			require.Zero(t, row.Misses, row.Load)
		}
	}
	require.Equal(t, []string{
		"webserver bare", "webserver cold", "webserver warm", "randread bare", "randread cold", "randread warm",
		"varmail bare", "varmail persist", "skewed bare", "skewed cold", "skewed warm",
	}, runs)
}

func TestBenchPrintsATableAndAFile(t *testing.T) {
	t.Parallel()
	cmd, _ := benchCommand(t, "--simulate-hdd", "--load=randread", "--policy=lru,larc", "--file-stats")
	require.Regexp(t, `(?s)^load .*\nrandread +lru cold .*\nrandread +larc warm .* 100\.0% .*hybridfs stats.*6\.0 MiB`, harness.Must(t, cmd))
}

func TestInterruptedBenchCleansUp(t *testing.T) {
	t.Parallel()
	cmd, ssd := benchCommand(t, "--simulate-hdd", "--load=varmail", "--duration=10m")
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	require.NoError(t, cmd.Start())
	harness.Await(t, "the mount", func() bool {
		points, err := filepath.Glob(ssd + "/*/mount")
		return err == nil && len(points) > 0 && harness.Mounted(t, points[0])
	})
	require.NoError(t, cmd.Process.Signal(syscall.SIGINT))
	require.Error(t, cmd.Wait())
	require.Equal(t, 1, cmd.ProcessState.ExitCode())
}

func TestBenchRefusesBadFlags(t *testing.T) {
	t.Parallel()
	for flag, cause := range map[string]string{
		"--load=fileserver": "webserver", "--load=": "at least one", "--policy=best": "s3fifo", "--write-policy=back": "persist",
		"--cache-size=lots": "lots", "--cache-size=1KiB": "too small", "--duration=0": "positive",
	} {
		cmd, _ := benchCommand(t, flag)
		requireRefusal(t, harness.Try(t, cmd), 2, cause)
	}
}
