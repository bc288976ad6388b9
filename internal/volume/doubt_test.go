package volume

import (
	"context"
	"fmt"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

func TestOurOwnChangesAreCachedOnceSettled(t *testing.T) {
	onEachBacking(t, func(t *testing.T, s *site) {
		b := s.warmed().exclusive()
		b.mkdir("new")
		b.create("new/made", []byte("made"))
		b.rename("dir", "new/moved")
		require.NoError(t, b.Unlink(b.Root(), "top"))
		require.NoError(t, b.Warm(context.Background(), b.Root(), nil))
		require.NoError(t, b.Flush(context.Background(), b.Root(), nil))
		s.use(s.machine.PowerCut(1))
		b = s.exclusive()
		s.requireNoCalls(func() {
			require.Equal(t, []string{"made", "moved"}, b.list("new"))
			b.requireContent([]byte("in dir/a"), "new/moved/a")
			require.EqualValues(t, 4, b.attr("new/made").Size)
		})
	})
}

func TestACrashPutsOnlyWhatWasChangingInDoubt(t *testing.T) {
	s := newSite(t, fake.Options{})
	b := s.warmed().exclusive()
	b.rename("top", "renamed")
	b.commitDiskJournal()
	s.use(s.machine.PowerCut(0))
	b = s.exclusive()
	s.requireNoCalls(func() {
		require.Equal(t, []string{"Makefile", "a"}, b.list("dir"))
		b.requireContent([]byte("in dir/a"), "dir/a")
	})
	require.Equal(t, []string{"dir", "renamed"}, b.list(""))
}

func TestADirectoryThatReturnsToAVoidNameDoesNotGetItsOldEntries(t *testing.T) {
	s := newSite(t, fake.Options{})
	b := s.warmed().exclusive()
	b.rename("dir", "moved")
	s.use(s.machine.PowerCut(0))

	b = s.exclusive()
	require.NoError(t, b.Unlink(b.node("moved"), "a"))
	b.create("moved/b", []byte("new"))
	b.settleAll()
	b.rename("moved", "dir")
	b.commitDiskJournal()
	s.use(s.machine.PowerCut(0))

	require.Equal(t, []string{"Makefile", "b"}, s.exclusive().list("dir"))
}

func TestAChangeBelowADirectoryWithANewIDIsDoubtedUnderTheOldOne(t *testing.T) {
	s := newSite(t, fake.Options{})
	// The root's names then lie in other leaves than its own entry.
	for i := range 300 {
		require.NoError(t, s.machine.WriteFile(fmt.Sprint("filler", i), nil))
	}
	b := s.warmed().exclusive()
	s.machine.SetHook(func(c fake.Call) error {
		if c.Device == fake.Flash && c.Effect == fake.Reads {
			return syscall.EIO
		}
		return nil
	})
	b.node("dir")
	s.use(s.machine)
	_, err := b.SetAttr(b.node("dir/a"), Change{Mode: new(uint32(0o600))})
	require.NoError(t, err)
	b.commitDiskJournal()
	s.use(s.machine.PowerCut(0))
	require.EqualValues(t, 0o600, s.exclusive().attr("dir/a").Mode&0o777)
}

func TestARenameThatFailsAndIsMadeShowsTheDirectorysEntries(t *testing.T) {
	s := newSite(t, fake.Options{UnstableInodes: true})
	b := s.warmed().exclusive()
	b.mkdir("empty")
	root := s.machine.Outsider().Root()
	s.machine.Once(fake.Backing, "Rename", func() error {
		require.NoError(t, root.Rename("dir", root, "empty", 0))
		return syscall.ETIMEDOUT
	})
	require.Error(t, b.Rename(b.Root(), "dir", b.Root(), "empty", 0))
	require.Nil(t, b.find("dir"))
	require.NoError(t, b.Close(nil))
	require.Equal(t, []string{"Makefile", "a"}, s.exclusive().list("empty"))
}
