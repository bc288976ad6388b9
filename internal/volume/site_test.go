package volume

import (
	"context"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

// site is a machine whose backing can be counted and taken away.
type site struct {
	t           *testing.T
	machine     *fake.Machine
	personality fake.Personality
	calls       atomic.Int64
	missing     atomic.Pointer[chan struct{}]
}

func newSite(t *testing.T, backing fake.Options) *site {
	s := &site{t: t, personality: backing.Personality}
	s.use(fake.New(backing))
	root := s.machine.Outsider().Root()
	require.NoError(t, root.Mkdir("dir", 0o755))
	for _, path := range []string{"top", "dir/a", "dir/Makefile"} {
		require.NoError(t, s.machine.WriteFile(path, []byte("in "+path)))
	}
	require.NoError(t, s.machine.Outsider().SyncAll())
	s.machine.Advance(time.Hour)
	return s
}

func onEachBacking(t *testing.T, run func(t *testing.T, s *site)) {
	for _, p := range fake.Personalities() {
		t.Run(p.String(), func(t *testing.T) { run(t, newSite(t, fake.Options{Personality: p, FreshStats: true})) })
	}
}

func (s *site) use(m *fake.Machine) {
	s.machine = m
	s.setAway(false)
	m.SetHook(func(c fake.Call) error {
		if c.Device != fake.Backing {
			return nil
		}
		s.calls.Add(1)
		select {
		case <-*s.missing.Load():
			return syscall.EHOSTDOWN
		default:
			return nil
		}
	})
}

func (s *site) setAway(away bool) {
	c := make(chan struct{})
	if s.missing.Store(&c); away {
		close(c)
	}
}

func (s *site) options(revalidate time.Duration, exclusive bool) Options {
	return Options{
		Disk: s.machine.Disk(), Revalidate: revalidate, Exclusive: exclusive, Missing: func() <-chan struct{} { return *s.missing.Load() },
		Cache: blockcache.Config{WritePolicy: blockcache.Persist, WritebackDelay: time.Hour, Manual: true},
	}
}

func (s *site) exclusive() *bench { return mountWith(s.t, s.machine, s.options(-1, true)) }
func (s *site) shared() *bench    { return mountWith(s.t, s.machine, s.options(5*time.Second, false)) }

func (s *site) detached() (*bench, error) {
	s.setAway(true)
	opts := s.options(-1, true)
	opts.BackingPath, opts.Store, opts.Cache.Now, opts.Detached = "/backing", s.machine.Store(), s.machine.Now, true
	v, err := Open(opts)
	return &bench{v, s.t, s.machine}, err
}

// warmed leaves everything in the cache, as an exclusive mount does.
func (s *site) warmed() *site {
	b := s.exclusive()
	require.NoError(s.t, b.Warm(context.Background(), b.Root(), nil))
	require.NoError(s.t, b.Close(nil))
	return s
}

func (s *site) requireNoCalls(work func()) {
	s.t.Helper()
	before := s.calls.Load()
	work()
	require.Equal(s.t, before, s.calls.Load(), "calls on backing")
}

func (b *bench) list(path string) (names []string) {
	b.t.Helper()
	entries, err := b.List(b.node(path))
	require.NoError(b.t, err)
	for _, e := range entries {
		names = append(names, e.Name)
	}
	slices.Sort(names)
	return names
}

func (b *bench) attr(path string) Attr {
	attr, err := b.GetAttr(b.node(path))
	require.NoError(b.t, err)
	return attr
}

// readEverything does what ls -lR, grep -r, getfattr -R, make and df do to a new site.
func (b *bench) readEverything() {
	b.t.Helper()
	require.Equal(b.t, []string{"dir", "top"}, b.list(""))
	require.Equal(b.t, []string{"Makefile", "a"}, b.list("dir"))
	for _, path := range []string{"top", "dir/a", "dir/Makefile"} {
		b.requireContent([]byte("in "+path), path)
		names, err := b.ListXattrs(b.node(path))
		require.NoError(b.t, err)
		require.Empty(b.t, names)
		_, err = b.GetXattr(b.node(path), accessACL)
		require.Contains(b.t, []error{syscall.ENODATA, syscall.EOPNOTSUPP}, err)
		hole, err := b.Find(b.node(path), 0, unix.SEEK_HOLE)
		require.NoError(b.t, err)
		require.Equal(b.t, b.attr(path).Size, hole)
	}
	require.Nil(b.t, b.find("dir/missing"))
	space, err := b.Statfs(b.Root())
	require.NoError(b.t, err)
	require.NotZero(b.t, space.Blocks)
}

func (s *site) exclusiveWith(q *quirks) *bench {
	opts := s.options(-1, true)
	opts.Disk = quirkyDisk{opts.Disk, q}
	return mountWith(s.t, s.machine, opts)
}

func (b *bench) settleAll() {
	b.t.Helper()
	require.NoError(b.t, b.Flush(context.Background(), b.Root(), nil))
	require.NoError(b.t, b.cache.Await(blockcache.AllChanges))
}
