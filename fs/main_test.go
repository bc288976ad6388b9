package fs

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/control/stats"
	"github.com/hybridfs/hybridfs/internal/testing/fusetest"
	"github.com/hybridfs/hybridfs/internal/volume"
	"github.com/hybridfs/hybridfs/policy"
)

const daemonVariable = "HYBRIDFS_TEST_DAEMON"

// setup is a mount for a test. Dir holds backing, cache and mnt.
type setup struct {
	Dir        string
	Revalidate time.Duration
	Without    uint64
}

var (
	modern = setup{Revalidate: time.Hour}
	// setups are the ways in which the kernel and we divide the work.
	setups = map[string]setup{
		"all levers":   modern,
		"revalidate 0": {},
		"old kernel": {Revalidate: time.Hour, Without: fuse.CAP_NO_OPEN_SUPPORT | fuse.CAP_NO_OPENDIR_SUPPORT |
			fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_WRITEBACK_CACHE | fuse.CAP_READDIRPLUS | fuse.CAP_CACHE_SYMLINKS},
	}
)

func TestMain(m *testing.M) {
	if text := os.Getenv(daemonVariable); text != "" {
		if err := runDaemon(text); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
		return
	}
	os.Exit(m.Run())
}

func openVolume(s setup) (*volume.Volume, error) {
	disk, err := hdd.Open(s.Dir+"/backing", hdd.Options{})
	if err != nil {
		return nil, err
	}
	store, err := flashdev.OpenFile(s.Dir+"/cache", false)
	if err != nil {
		return nil, err
	}
	spec, err := policy.Parse("lru")
	if err != nil {
		return nil, err
	}
	return volume.Open(volume.Options{
		Disk: disk, BackingPath: s.Dir + "/backing", Store: store, CacheSize: 16 << 20,
		Cache:      blockcache.Config{Policy: spec, WritebackDelay: time.Hour},
		Revalidate: s.Revalidate, MaxDescriptors: 256,
	})
}

func runDaemon(text string) error {
	var s setup
	if err := json.Unmarshal([]byte(text), &s); err != nil {
		return err
	}
	ctx, cancel := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer cancel()
	syscall.Umask(0)
	vol, err := openVolume(s)
	if err != nil {
		return err
	}
	m, err := New(vol, Options{
		Point: s.Dir + "/mnt", Backing: s.Dir + "/backing", Revalidate: s.Revalidate, without: s.Without,
		AllowOther: os.Geteuid() == 0, Logger: slog.Default(),
		Totals: func(traffic stats.Traffic) stats.Mount {
			return stats.Mount{File: FileStats(vol.Stats().Counters), Traffic: traffic}
		},
	})
	if err != nil {
		return err
	}
	fmt.Println("ready")
	<-ctx.Done()
	m.Stop(0)
	return vol.Close(func(int64) {})
}

type testMount struct {
	t      *testing.T
	dir    string
	daemon *fusetest.Process
}

func mount(t *testing.T, s setup) *testMount {
	t.Helper()
	fusetest.Need(t)
	s.Dir = fusetest.Dir(t, "backing", "mnt")
	text, err := json.Marshal(s)
	require.NoError(t, err)
	cmd := fusetest.Self(daemonVariable + "=" + string(text))
	cmd.Stderr = os.Stderr
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	m := &testMount{t, s.Dir, fusetest.Start(t, cmd)}
	_, err = bufio.NewReader(out).ReadString('\n')
	require.NoError(t, err, "the daemon did not mount")
	t.Cleanup(m.stop)
	return m
}

func eachSetup(t *testing.T, test func(*testing.T, *testMount)) {
	for name, s := range setups {
		t.Run(name, func(t *testing.T) { test(t, mount(t, s)) })
	}
}

func (m *testMount) path(name string) string    { return filepath.Join(m.dir, "mnt", name) }
func (m *testMount) backing(name string) string { return filepath.Join(m.dir, "backing", name) }

func (m *testMount) stop() {
	m.daemon.Signal(syscall.SIGTERM)
	require.Zero(m.t, m.daemon.Wait())
}

func (m *testMount) open(name string, flags int) *os.File {
	m.t.Helper()
	f, err := os.OpenFile(m.path(name), os.O_RDWR|os.O_CREATE|flags, 0o644)
	require.NoError(m.t, err)
	m.t.Cleanup(func() { f.Close() })
	return f
}

func (m *testMount) totals() stats.Mount {
	m.t.Helper()
	var totals stats.Mount
	require.NoError(m.t, json.Unmarshal(getxattr(m.t, m.path(""), stats.Prefix+stats.All), &totals))
	return totals
}

func getxattr(t *testing.T, path, name string) []byte {
	t.Helper()
	size, err := syscall.Getxattr(path, name, nil)
	require.NoError(t, err, name)
	value := make([]byte, size)
	size, err = syscall.Getxattr(path, name, value)
	require.NoError(t, err, name)
	return value[:size]
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	return string(data)
}

func writeFile(t *testing.T, path, text string) {
	t.Helper()
	require.NoError(t, os.WriteFile(path, []byte(text), 0o644))
}

func writeAt(t *testing.T, f *os.File, data []byte, off int64) {
	t.Helper()
	_, err := f.WriteAt(data, off)
	require.NoError(t, err)
}
