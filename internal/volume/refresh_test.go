package volume

import (
	"bytes"
	"context"
	"errors"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

func TestAMountThatIsNotExclusiveEndsTheTrust(t *testing.T) {
	for _, revalidate := range []time.Duration{-1, 0, time.Second} {
		s := newSite(t, fake.Options{}).warmed()
		require.NoError(t, mountWith(t, s.machine, s.options(revalidate, false)).Close(nil))
		require.NoError(t, s.machine.WriteFile("dir/a", []byte("theirs")))
		require.NoError(t, s.machine.WriteFile("dir/b", nil))
		b := s.exclusive()
		b.requireContent([]byte("theirs"), "dir/a")
		require.Equal(t, []string{"Makefile", "a", "b"}, b.list("dir"))
	}
}

func TestAMissNeverBlendsAChangeMadeRegardless(t *testing.T) {
	s := newSite(t, fake.Options{})
	require.NoError(t, s.machine.WriteFile("top", blocksOf(1, 4)))
	b := s.exclusive()
	_, err := b.Read(b.node("top"), make([]byte, 2*blockBytes), 0)
	require.NoError(t, err)
	require.NotZero(t, b.Counters(b.node("top")).CachedBytes)
	require.NoError(t, b.Close(nil))
	require.NoError(t, s.machine.WriteFile("top", blocksOf(2, 5)))
	b = s.exclusive()
	b.requireContent(blocksOf(2, 5), "top")
	require.EqualValues(t, 5*blockBytes, b.attr("top").Size)
}

func TestAFileThatWasRemovedRegardlessIsForgottenAtTheFirstMiss(t *testing.T) {
	s := newSite(t, fake.Options{})
	b := s.exclusive()
	require.NoError(t, b.WarmNames(context.Background(), b.Root(), nil))
	require.NoError(t, b.Close(nil))
	require.NoError(t, s.machine.Outsider().Root().Unlink("top"))
	b = s.exclusive()
	_, err := b.Read(b.node("top"), make([]byte, 10), 0)
	require.ErrorIs(t, err, syscall.ESTALE)
	require.Equal(t, []string{"dir"}, b.list(""))
	require.Nil(t, b.find("top"))
}

func TestRefreshFindsEveryKindOfChange(t *testing.T) {
	s := newSite(t, fake.Options{})
	b := s.warmed().exclusive()
	b.readEverything()
	dir, err := s.machine.OpenPath("dir", hdd.ForRead)
	require.NoError(t, err)
	require.NoError(t, dir.Unlink("Makefile"))
	require.NoError(t, dir.SetXattr("user.theirs", []byte("x"), 0))
	require.NoError(t, s.machine.WriteFile("dir/missing", []byte("new")))
	require.NoError(t, s.machine.WriteFile("dir/a", []byte("rewritten")))
	var outdated outdatedNames
	require.NoError(t, b.Refresh(context.Background(), b.node("dir"), &outdated))
	require.ElementsMatch(t, []string{"Makefile", "missing"}, outdated)
	require.NoError(t, b.Close(nil))
	b = s.exclusive()
	s.requireNoCalls(func() {
		require.Equal(t, []string{"a", "missing"}, b.list("dir"))
		names, err := b.ListXattrs(b.node("dir"))
		require.NoError(t, err)
		require.Equal(t, []string{"user.theirs"}, names)
	})
	b.requireContent([]byte("rewritten"), "dir/a")
}

func TestAnOutsideChangeMovesTheCtime(t *testing.T) {
	s := newSite(t, fake.Options{})
	b := s.shared()
	b.create("made", []byte("data"))
	require.NoError(t, b.Flush(context.Background(), b.Root(), nil))
	before := b.attr("made")
	file, err := s.machine.OpenPath("made", hdd.ForPath)
	require.NoError(t, err)
	require.NoError(t, file.Chmod(0o600))
	require.NotEqual(t, before.Ctime, b.attr("made").Ctime)
}

func TestARenameDoesNotReplaceAChangeMadeRegardless(t *testing.T) {
	for name, target := range map[string]string{"an edit": "top", "a new file": "theirs"} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, fake.Options{}).warmed()
			require.NoError(t, s.machine.WriteFile(target, []byte("their work")))
			b := s.exclusive()
			if b.find(target) != nil {
				b.requireContent([]byte("in top"), target)
			}
			b.create("saved", []byte("ours"))
			if err := b.Rename(b.Root(), "saved", b.Root(), target, 0); err == nil {
				content, err := s.machine.ReadFile(target)
				require.NoError(t, err)
				require.Equal(t, "their work", string(content))
			}
		})
	}
}

func TestAMissSoonAfterAnotherLeavesNoBlendInTheCache(t *testing.T) {
	s := newSite(t, fake.Options{})
	require.NoError(t, s.machine.WriteFile("top", blocksOf(1, 4)))
	b := s.exclusive()
	_, err := b.Read(b.node("top"), make([]byte, 2*blockBytes), 0)
	require.NoError(t, err)
	require.NoError(t, s.machine.WriteFile("top", blocksOf(2, 4)))
	_, err = b.Read(b.node("top"), make([]byte, 2*blockBytes), 2*blockBytes)
	require.NoError(t, err)
	s.machine.Advance(time.Hour)
	require.NoError(t, errors.Join(b.Step(), b.Close(nil)))

	b = s.exclusive()
	got := make([]byte, 4*blockBytes)
	_, err = b.Read(b.node("top"), got, 0)
	require.NoError(t, err)
	require.True(t, bytes.Equal(got, blocksOf(1, 4)) || bytes.Equal(got, blocksOf(2, 4)), "it starts as version %d and ends as version %d", got[0], got[len(got)-1])
}

func TestADirectWriteIsNotLaidOverAChangeMadeRegardless(t *testing.T) {
	s := newSite(t, fake.Options{}).warmed()
	require.NoError(t, s.machine.WriteFile("top", []byte("their work")))
	opts := s.options(-1, true)
	opts.Cache.WritePolicy = blockcache.Through
	b := mountWith(t, s.machine, opts)
	b.requireContent([]byte("in top"), "top")
	_, _ = b.Append(b.node("top"), []byte("!!"), int64(len("in top"))) // it may be refused, or go to the new end
	content, err := s.machine.ReadFile("top")
	require.NoError(t, err)
	require.Contains(t, string(content), "their work")
}
