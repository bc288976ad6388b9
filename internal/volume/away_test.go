package volume

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

func TestASharedMountServesWhatIsCachedWhileBackingIsAway(t *testing.T) {
	onEachBacking(t, func(t *testing.T, s *site) {
		b := s.shared()
		require.NoError(t, b.Warm(context.Background(), b.Root(), nil))
		require.NoError(t, b.Close(nil))
		b = s.shared()
		_, err := b.Statfs(b.Root())
		require.NoError(t, err)
		s.setAway(true)
		b.readEverything()
		require.Equal(t, guessLife, b.Life())
		_, _, err = b.Mkdir(b.Root(), "new", 0o755, Caller{})
		require.ErrorIs(t, err, syscall.EHOSTDOWN)
		b.readEverything()

		require.NoError(t, s.machine.WriteFile("dir/a", []byte("theirs")))
		s.setAway(false)
		b.requireContent([]byte("theirs"), "dir/a")
		require.NoError(t, b.Close(nil))

		b = mountWith(t, s.machine, s.options(0, false))
		s.setAway(true)
		_, _, err = b.Lookup(b.Root(), "top")
		require.ErrorIs(t, err, syscall.EHOSTDOWN)
	})
}

func TestWhatIsNotCachedFailsWhileBackingIsAway(t *testing.T) {
	s := newSite(t, fake.Options{})
	b := s.exclusive()
	dir := b.node("dir")
	b.node("dir/a")
	s.setAway(true)
	_, err := b.List(dir)
	require.ErrorIs(t, err, syscall.EHOSTDOWN, "half a listing would pass for the whole")
	_, _, err = b.Lookup(dir, "Makefile")
	require.ErrorIs(t, err, syscall.EHOSTDOWN)
	_, err = b.Read(b.node("dir/a"), make([]byte, 10), 0)
	require.ErrorIs(t, err, syscall.EHOSTDOWN)
}

func TestALookupThatHangsIsAnsweredOnceBackingCountsAsMissing(t *testing.T) {
	s := newSite(t, fake.Options{Personality: fake.NFS})
	b := s.shared()
	b.node("top")
	back := make(chan struct{})
	defer close(back)
	missing := *s.missing.Load()
	s.machine.SetHook(func(c fake.Call) error {
		if c.Device == fake.Backing {
			close(missing)
			<-back
		}
		return nil
	})
	b.node("top")
}

func TestPersistWritesOnWithoutBackingAcrossMounts(t *testing.T) {
	onEachBacking(t, func(t *testing.T, s *site) {
		s.warmed()
		for _, content := range []string{"first version", "second version"} {
			b, err := s.detached()
			require.NoError(t, err)
			_, err = b.Write(b.node("dir/a"), []byte(content), 0)
			require.NoError(t, err)
			b.sync("dir/a")
			s.use(s.machine.PowerCut(0))
			b, err = s.detached()
			require.NoError(t, err)
			b.requireContent([]byte(content), "dir/a")
			b.requireContent([]byte("in top"), "top")
			require.Equal(t, []string{"Makefile", "a"}, b.list("dir"))
			require.ErrorIs(t, b.Close(nil), syscall.EHOSTDOWN)
		}
		b, err := s.detached()
		require.NoError(t, err)
		s.setAway(false)
		require.NoError(t, b.Recognise(s.machine.Disk()))
		require.NoError(t, b.Close(nil))
		content, err := s.machine.ReadFile("dir/a")
		require.NoError(t, err)
		require.Equal(t, "second version", string(content))
	})
}

func TestWhenAMountCannotStartWithoutBacking(t *testing.T) {
	for name, leave := range map[string]func(s *site){
		"a new cache":    func(*site) {},
		"a shared mount": func(s *site) { require.NoError(t, s.warmed().shared().Close(nil)) },
		"a name to replay": func(s *site) {
			b := s.warmed().exclusive()
			require.NoError(t, b.Sync(b.create("made", []byte("promised"))))
			s.use(s.machine.PowerCut(0))
		},
	} {
		s := newSite(t, fake.Options{})
		leave(s)
		_, err := s.detached()
		require.ErrorIs(t, err, ErrNeedsBacking, name)
		s.setAway(false)
		if b := s.exclusive(); name == "a name to replay" {
			b.requireContent([]byte("promised"), "made")
		}
	}
}

func TestAnEmptyMountPointIsNotTakenForBacking(t *testing.T) {
	for _, unstable := range []bool{false, true} {
		s := newSite(t, fake.Options{UnstableInodes: unstable}).warmed()
		b, err := s.detached()
		require.NoError(t, err)
		require.ErrorIs(t, b.Recognise(fake.New(fake.Options{UnstableInodes: true}).Disk()), ErrOtherDirectory)
	}
}

type revocationList map[string]bool

func (r revocationList) Revoke(token string) error    { r[token] = true; return nil }
func (r revocationList) Reinstate(token string) error { delete(r, token); return nil }
func (r revocationList) Revoked(token string) bool    { return r[token] }

func TestAChangeWhileTheCacheLoadsIsNotUndoneWhileBackingIsAway(t *testing.T) {
	s := newSite(t, fake.Options{})
	b := s.shared()
	require.NoError(t, errors.Join(b.Warm(context.Background(), b.Root(), nil), b.Close(nil)))
	opts := s.options(5*time.Second, false)
	opts.LoadBehindBytes, opts.Revocations = 1, revocationList{}
	b = mountWith(t, s.machine, opts)
	require.True(t, b.loader.early.Load())
	require.NoError(t, b.Unlink(b.Root(), "top"))
	b.sync("")
	s.use(s.machine.PowerCut(0))
	later := s.options(5*time.Second, false)
	later.Revocations = opts.Revocations
	b = mountWith(t, s.machine, later)
	s.setAway(true)
	_, _, err := b.Lookup(b.Root(), "top")
	require.Error(t, err)
}

func TestNamesThatASharedMountLeftDoNotDisownBacking(t *testing.T) {
	s := newSite(t, fake.Options{UnstableInodes: true})
	b := s.shared()
	b.node("top")
	require.NoError(t, b.Close(nil))
	require.NoError(t, s.machine.Outsider().Root().Unlink("top"))
	for range 2 {
		require.NoError(t, s.exclusive().Close(nil))
	}
}

func TestManyFilesThatAwaitWriteBackDoNotKeepAMountFromStartingWithoutBacking(t *testing.T) {
	for name, c := range map[string]struct {
		files int
		crash bool
	}{"a few and a crash": {maxDoubtsInDir + 1, true}, "many and an unmount": {maxHeldDoubtsInDir + 1, false}} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, fake.Options{})
			for i := range c.files {
				require.NoError(t, s.machine.WriteFile(fmt.Sprint("dir/", i), []byte("old")))
			}
			b, err := s.warmed().detached()
			require.NoError(t, err)
			for i := range c.files {
				_, err = b.Write(b.node(fmt.Sprint("dir/", i)), []byte("new"), 0)
				require.NoError(t, err)
				b.sync(fmt.Sprint("dir/", i))
			}
			if !c.crash {
				require.ErrorIs(t, b.Close(nil), syscall.EHOSTDOWN)
			}
			s.use(s.machine.PowerCut(0))
			b, err = s.detached()
			require.NoError(t, err)
			b.requireContent([]byte("in dir/a"), "dir/a")
		})
	}
}

func TestAFileThatCouldNotBeLookedAtAfterWriteBackIsNotShownAsItWasBefore(t *testing.T) {
	s := newSite(t, fake.Options{Personality: fake.NFS}).warmed()
	b := s.exclusive()
	n := b.node("top")
	_, err := b.Write(n, blocksOf(1, 2), 0)
	require.NoError(t, err)
	b.rename("top", "moved")
	_, err = b.GetAttr(n)
	require.NoError(t, err)
	require.NoError(t, b.cache.Drain(context.Background(), nil, nil))
	s.machine.SetHook(func(c fake.Call) error {
		if c.Device == fake.Backing && c.Op == "Stat" && c.Name != "." {
			return syscall.ENOSPC
		}
		return nil
	})
	require.NoError(t, b.Close(nil))

	s.use(s.machine)
	b, err = s.detached()
	require.NoError(t, err)
	_, attr, err := b.Lookup(b.Root(), "moved")
	require.Error(t, err, "it shows %d bytes", attr.Size)
}
