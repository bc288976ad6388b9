package integration

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

// Case 18.
func TestMappingWorksAfterClose(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		m.With(held).Start()
		data := noise(1, 20*block+5)
		for _, name := range []string{"synced", "unmapped"} {
			file := open(t, m.Path(name), os.O_RDWR|os.O_CREATE)
			require.NoError(t, file.Truncate(int64(len(data))))
			mapping, err := unix.Mmap(int(file.Fd()), 0, len(data), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
			require.NoError(t, err)
			require.NoError(t, file.Close())
			copy(mapping, data)
			if name == "synced" {
				require.NoError(t, unix.Msync(mapping, unix.MS_SYNC))
				m.Kill()
				m.Start()
			}
			require.NoError(t, unix.Munmap(mapping))
		}
		m.Stop()
		requireContent(t, m.BackingPath("synced"), data)
		requireContent(t, m.BackingPath("unmapped"), data)
	})
}

// Case 18.
func TestTwoProcessesShareASQLiteLog(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		harness.NeedTool(t, "sqlite3")
		const commits = 100
		m.With(running).Start()
		harness.Run(t, "sqlite3", m.Path("db"), "PRAGMA journal_mode=WAL; CREATE TABLE t(n INTEGER PRIMARY KEY, body);")
		script := ".timeout 100000\nPRAGMA wal_autocheckpoint=20;\n" +
			strings.Repeat("BEGIN IMMEDIATE; INSERT INTO t SELECT count(*), randomblob(3000) FROM t; COMMIT;\n", commits)
		results := make(chan error, 2)
		for range 2 {
			cmd := exec.Command("sqlite3", "-bail", m.Path("db"))
			cmd.Stdin = strings.NewReader(script)
			go func() {
				out, err := cmd.CombinedOutput()
				if err != nil {
					err = fmt.Errorf("%w: %s", err, out)
				}
				results <- err
			}()
		}
		require.NoError(t, <-results)
		require.NoError(t, <-results)
		m.Stop()
		require.Equal(t, fmt.Sprintf("ok\n%d\n", 2*commits),
			harness.Run(t, "sqlite3", m.BackingPath("db"), "PRAGMA integrity_check; SELECT count(*) FROM t;"))
	})
}

func git(dir string, args ...string) *exec.Cmd {
	cmd := exec.Command("git", append([]string{"-c", "user.name=Test", "-c", "user.email=test@example.com"}, args...)...)
	cmd.Dir = dir
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "GIT_CONFIG_NOSYSTEM=1"}
	return cmd
}

// Case 18.
func TestGitWorksUnderAFastTimerSignal(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		harness.NeedTool(t, "git", "gcc")
		source, files := harness.Dir(t), fileSet{dir: "d", count: 150, size: 5000}
		files.each(t, source, write)
		harness.Must(t, git(source, "init", "-q"))
		harness.Must(t, git(source, "add", "."))
		harness.Must(t, git(source, "commit", "-qm", "All"))
		m.With(running, "--simulate-hdd").Start()

		ticker, ticks := source+"/ticker.so", source+"/ticks"
		harness.Run(t, "gcc", "-shared", "-fPIC", "-o", ticker, "testdata/ticker.c", "-lrt")
		clone := git("/", "clone", "-q", "--no-local", source, m.Path("clone"))
		clone.Env = append(clone.Env, "LD_PRELOAD="+ticker, "TICKS="+ticks)
		harness.Must(t, clone)
		require.FileExists(t, ticks, "git caught no signal")

		harness.Must(t, git(m.Path("clone"), "gc", "-q"))
		harness.Must(t, git(m.Path("clone"), "fsck", "--strict"))
		require.Empty(t, harness.Must(t, git(m.Path("clone"), "status", "--porcelain")))
		m.Stop()
		harness.Must(t, git(m.BackingPath("clone"), "fsck", "--strict"))
		files.each(t, m.BackingPath("clone"), requireContent)
	})
}

func TestProgramRunsFromTheMount(t *testing.T) {
	t.Parallel()
	m := harness.Start(t, held, "--cache-size=64MiB")
	harness.Run(t, "cp", m.Binary, m.Path("program"))
	want := m.Run("--version")
	require.Equal(t, want, harness.Run(t, "sh", "-c", `"$0" --version`, m.Path("program")))
	m.Restart()
	require.Equal(t, want, harness.Run(t, "sh", "-c", `"$0" --version`, m.Path("program")))
}
