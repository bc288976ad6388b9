package hybridfs_test

import (
	"bytes"
	"context"
	"log/slog"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs"
	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/kernel/mounttab"
	"github.com/hybridfs/hybridfs/internal/testing/fusetest"
	"github.com/hybridfs/hybridfs/policy"
)

// Its whole output is its own, so the library prints nothing.
func TestTheExampleRuns(t *testing.T) {
	s := newSite(t)
	assert.Equal(t, "not on backing yet: true\nbacking has: hello\n", s.run(fusetest.Self(exampleVariable+"=1")))
}

func parse(t *testing.T, name string) policy.Spec {
	spec, err := policy.Parse(name)
	require.NoError(t, err)
	return spec
}

func TestABadSettingIsNamedAndChangesNothing(t *testing.T) {
	s := newSite(t)
	refused := func(backing, point string, cfg hybridfs.Config, cause string) {
		server, err := hybridfs.Mount(t.Context(), backing, point, cfg)
		require.ErrorContains(t, err, cause)
		assert.NotContains(t, err.Error(), "\n")
		assert.Nil(t, server)
		assert.Equal(t, ".\n./backing\n./mnt\n", s.shell("find . | sort"), cause)
	}
	for cause, cfg := range map[string]hybridfs.Config{
		"CacheSize -1 is negative":   {CacheSize: -1},
		"too small":                  {CacheSize: 4096},
		"persist needs a CacheDir":   {WritePolicy: blockcache.Persist},
		"unknown write policy 9":     {WritePolicy: 9},
		"unknown flush order 9":      {FlushOrder: 9},
		"WritebackDelay is negative": {WritebackDelay: hybridfs.Never},
		"Revalidate of -1s":          {Revalidate: -time.Second},
		"wear budget -1":             {WearBudget: -1},
		"RAM tier of 1 bytes":        {RAMSize: 1},
		"set RAMSize too":            {RAMPolicy: parse(t, "lru")},
		"no policy for RAM":          {RAMSize: 1 << 20, RAMPolicy: parse(t, "ripq")},
		`MetricsAddress "port"`:      {MetricsAddress: "port"},
		"inside the mount point":     {CacheDir: s.path("mnt/cache")},
		"put it outside":             {TracePath: s.path("backing/trace")},
	} {
		refused(s.path("backing"), s.path("mnt"), cfg, cause)
	}
	refused("", s.path("mnt"), hybridfs.Config{}, "backing directory is empty")
	refused(s.path("backing"), "", hybridfs.Config{}, "mount point is empty")
	refused(s.path("missing"), s.path("mnt"), hybridfs.Config{}, "no such file")
}

func TestUnmountDrainsAndItsContextEndsOnlyTheWait(t *testing.T) {
	s := newSite(t)
	draining, proceed := make(chan int64, 1), make(chan struct{})
	letDrain := sync.OnceFunc(func() { close(proceed) })
	defer letDrain()
	var log bytes.Buffer
	cfg := s.config()
	cfg.Logger, cfg.LogToFile = slog.New(slog.NewTextHandler(&log, nil)), true
	var first sync.Once
	cfg.Draining = func(left int64) {
		first.Do(func() { draining <- left })
		<-proceed
	}
	ctx, cancel := context.WithCancel(t.Context())
	server, err := hybridfs.Mount(ctx, s.path("backing"), s.path("mnt"), cfg)
	cancel()
	require.NoError(t, err)

	s.shell("head -c 8192 /dev/zero > mnt/f")
	stats, err := server.Stats()
	require.NoError(t, err)
	assert.EqualValues(t, 8192, stats.DirtyBytes)
	assert.Equal(t, "ok", stats.Health)
	assert.False(t, stats.SafeToRemove)
	assert.Greater(t, stats.CapacityBytes, stats.CachedBytes)

	require.ErrorIs(t, server.Unmount(ctx), context.Canceled)
	assert.EqualValues(t, 8192, <-draining)
	_, err = server.Stats()
	assert.ErrorContains(t, err, "the mount is gone")
	letDrain()
	require.NoError(t, server.Wait())
	require.NoError(t, server.Unmount(ctx))
	assert.Equal(t, "8192\n", s.shell("wc -c < backing/f"))
	assert.Contains(t, log.String(), "everything is on backing")
	assert.Contains(t, s.shell("cat cache/hybridfs.log"), "everything is on backing")
}

func TestTheLocksHoldWithinOneProcess(t *testing.T) {
	s, other := newSite(t), newSite(t)
	server := s.mount(s.config())
	_, err := hybridfs.Mount(t.Context(), s.path("backing"), other.path("mnt"), other.config())
	assert.ErrorContains(t, err, "already mounted at "+s.path("mnt"))
	_, err = hybridfs.Mount(t.Context(), other.path("backing"), other.path("mnt"), s.config())
	assert.ErrorContains(t, err, "in use by another hybridfs")

	other.mount(hybridfs.Config{CacheSize: 8 << 20})
	s.shell("echo one > mnt/f")
	other.shell("echo two > mnt/f; test -d xdg/hybridfs")
	s.unmount(server)
	s.mount(s.config())
	assert.Equal(t, "one\ntwo\n", s.shell("cat mnt/f")+other.shell("cat mnt/f"))
}

func TestWaitReturnsAfterAnUnmountFromOutside(t *testing.T) {
	s := newSite(t)
	server := s.mount(s.config())
	s.shell("echo text > mnt/f")
	entry, err := mounttab.At(s.path("mnt"))
	require.NoError(t, err)
	require.NoError(t, entry.Detach())
	require.NoError(t, server.Wait())
	assert.Equal(t, "text\n", s.shell("cat backing/f"))
}

func TestTheProcessKeepsItsSettingsAndFilesGetTheirCallersModes(t *testing.T) {
	s := newSite(t)
	defer syscall.Umask(syscall.Umask(0o077))
	defer debug.SetGCPercent(debug.SetGCPercent(123))
	processors := runtime.GOMAXPROCS(0)
	server := s.mount(s.config())

	s.shell("umask 002; mkdir mnt/d mnt/d/e; echo > mnt/f; mkfifo mnt/d/p; mv mnt/f mnt/d/g; ln mnt/d/g mnt/h; sync mnt/h")
	assert.NotContains(t, s.shell("ls -l /proc/$$/fd"), "/dev/fuse", "a child would keep a dead mount hanging")
	assert.Equal(t, "0077\n", s.shell("umask"))
	assert.Equal(t, 123, debug.SetGCPercent(123))
	assert.Equal(t, processors, runtime.GOMAXPROCS(0))
	s.unmount(server)
	assert.Equal(t, "775\n775\n664\n664\n664\n", s.shell("cd backing; stat -c %a d d/e d/g d/p h"))
}

func TestAnUnmountLeavesNothingInTheProcess(t *testing.T) {
	s := newSite(t)
	cfg := s.config()
	cfg.LogToFile, cfg.TracePath, cfg.MetricsAddress = true, s.path("trace"), "0"
	cfg.Revalidate = 50 * time.Millisecond // one goroutine sleeps that long before it sees the end
	cycle := func() {
		server := s.mount(cfg)
		s.shell("mkdir -p mnt/d; echo text > mnt/d/f; cat mnt/d/f; ls -lR mnt")
		s.unmount(server)
	}
	descriptors := func() int {
		open, _ := filepath.Glob("/proc/self/fd/*")
		return len(open)
	}
	defer debug.SetGCPercent(debug.SetGCPercent(-1)) // a finalizer would hide a file that was left open
	cycle()                                          // the runtime keeps some of what it makes at first use
	files, goroutines := descriptors(), runtime.NumGoroutine()
	for range 5 {
		cycle()
	}
	const ofAwait = 2
	s.await("descriptors and goroutines to go", func() bool { return descriptors() <= files && runtime.NumGoroutine() <= goroutines+ofAwait })
}

func TestAProgramThatIsCutOffKeepsWhatItWrote(t *testing.T) {
	s := newSite(t)
	server := s.mount(s.config())
	holder := exec.Command("sh", "-c", `exec 3> mnt/f; echo text >&3; touch written; read _; echo more > /proc/$$/fd/3`)
	holder.Dir = s.dir
	input, err := holder.StdinPipe()
	require.NoError(t, err)
	process := fusetest.Start(t, holder)
	s.await("the write", func() bool { return syscall.Access(s.path("written"), 0) == nil })
	s.unmount(server)
	require.NoError(t, input.Close())
	assert.Positive(t, process.Wait(), "a later write fails, and does not hang")
	assert.Equal(t, "text\n", s.shell("cat backing/f"))
}

// erratic answers at random, and evicts blocks whether or not the cache has them.
type erratic struct {
	host   policy.Host
	random *rand.Rand
	seen   []policy.Key
}

func newErratic(env policy.Env) *erratic {
	return &erratic{host: env.Host, random: rand.New(rand.NewPCG(1, 2))}
}

func (p *erratic) Miss(req policy.Request) bool {
	p.seen = append(p.seen, req.Key)
	p.host.Evict(p.seen[p.random.IntN(len(p.seen))])
	return p.random.IntN(8) > 0
}

func (p *erratic) Route(policy.Request) policy.Stream { return policy.Stream(p.random.IntN(9)) }

func (p *erratic) Victim() (policy.Container, bool) { return policy.Container(p.random.IntN(99)), true }

func (p *erratic) Survives(policy.Key, policy.Place) (policy.Stream, bool) {
	return policy.Stream(p.random.IntN(9)), p.random.IntN(2) == 0
}

func (*erratic) Hit(policy.Request)                                  {}
func (*erratic) Insert(policy.Key)                                   {}
func (*erratic) Remove(policy.Key, policy.Place)                     {}
func (*erratic) Resize(int)                                          {}
func (*erratic) Placed(policy.Key, policy.Place, policy.Place, bool) {}
func (*erratic) Sealed(policy.Container, policy.Stream)              {}
func (*erratic) Erased(policy.Container)                             {}

var erraticPolicies = sync.OnceValues(func() ([]policy.Spec, error) {
	blocks, err := policy.Register(policy.Definition{
		Name: "erratic-blocks", New: func(env policy.Env, _ policy.Values) policy.Policy { return newErratic(env) },
	})
	if err != nil {
		return nil, err
	}
	containers, err := policy.Register(policy.Definition{
		Name: "erratic-containers", Streams: 3,
		NewContainer: func(env policy.Env, _ policy.Values) policy.ContainerPolicy { return newErratic(env) },
	})
	return []policy.Spec{blocks, containers}, err
})

func TestAnErraticPolicyCostsNoData(t *testing.T) {
	specs, err := erraticPolicies()
	require.NoError(t, err)
	data := make([]byte, 12<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	for _, spec := range specs {
		t.Run(spec.Name(), func(t *testing.T) {
			s := newSite(t)
			require.NoError(t, os.WriteFile(s.path("want"), data, 0o644))
			cfg := s.config()
			cfg.Policy, cfg.RAMPolicy, cfg.RAMSize = spec, specs[0], 1<<20
			cfg.WritePolicy, cfg.Revalidate = blockcache.Persist, hybridfs.Immediately
			server := s.mount(cfg)
			s.shell(`split -b 512K want mnt/part-; for round in 1 2 3; do cat mnt/part-* | cmp - want; done`)
			stats, err := server.Stats()
			require.NoError(t, err)
			assert.Positive(t, stats.ReadHits)
			assert.Equal(t, "ok", stats.Health)
			s.unmount(server)
			s.shell("cat backing/part-* | cmp - want")
		})
	}
}
