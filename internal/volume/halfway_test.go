package volume

import (
	"fmt"
	"hash/crc32"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/hdd"
	"github.com/hybridfs/hybridfs/internal/testing/fake"
)

const colour = "user.colour"

// benchChange changes the file "f", the directory "d", or the names beside them.
type benchChange func(b *bench, f, d *Node) error

func settingAttr(c Change) benchChange {
	return func(b *bench, f, _ *Node) error {
		_, err := b.SetAttr(f, c)
		return err
	}
}

func errorOf(_ *Node, _ Attr, err error) error { return err }

var benchChanges = map[string]benchChange{
	"chmod":           settingAttr(Change{Mode: new(uint32(0o600))}),
	"chown and chmod": settingAttr(Change{UID: new(uint32(7)), Mode: new(uint32(0o600))}),
	"shrink":          settingAttr(Change{Size: new(int64(100))}),
	"grow":            settingAttr(Change{Size: new(int64(100_000))}),
	"set mtime":       settingAttr(Change{Mtime: &hdd.Time{Sec: 5}}),
	"touch":           settingAttr(Change{Mtime: &hdd.Time{Nsec: unix.UTIME_NOW}}),
	"set xattr":       func(b *bench, f, _ *Node) error { return b.SetXattr(f, colour, []byte("blue"), 0) },
	"remove xattr":    func(b *bench, f, _ *Node) error { return b.RemoveXattr(f, colour) },
	"punch": func(b *bench, f, _ *Node) error {
		return b.Allocate(f, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, 100)
	},
	"allocate":       func(b *bench, f, _ *Node) error { return b.Allocate(f, 0, 0, 100_000) },
	"unlink":         func(b *bench, _, _ *Node) error { return b.Unlink(b.Root(), "f") },
	"rename":         func(b *bench, _, _ *Node) error { return b.Rename(b.Root(), "f", b.Root(), "new", 0) },
	"move directory": func(b *bench, _, _ *Node) error { return b.Rename(b.Root(), "d", b.Root(), "new", 0) },
	"link":           func(b *bench, f, _ *Node) error { return errorOf(b.Link(f, b.Root(), "new")) },
	"create":         func(b *bench, _, _ *Node) error { return errorOf(b.Create(b.Root(), "new", 0o644, Caller{UID: 7})) },
	"mkdir":          func(b *bench, _, _ *Node) error { return errorOf(b.Mkdir(b.Root(), "new", 0o755, Caller{UID: 7})) },
	"write": func(b *bench, f, _ *Node) error {
		_, err := b.Write(f, blocksOf(2, 2), blockBytes+1)
		return err
	},
	"chmod directory": func(b *bench, f, d *Node) error { return settingAttr(Change{Mode: new(uint32(0o700))})(b, d, f) },
	"date directory":  func(b *bench, f, d *Node) error { return settingAttr(Change{Mtime: &hdd.Time{Sec: 5}})(b, d, f) },
}

// describe gives what an application can see of the files that benchChanges touch.
func (b *bench) describe() map[string]string {
	seen := map[string]string{}
	for _, name := range []string{"f", "d", "new"} {
		if n := b.find(name); n != nil {
			seen[name] = b.describeFile(n)
		}
	}
	return seen
}

func (b *bench) describeFile(n *Node) string {
	attr, err := b.GetAttr(n)
	require.NoError(b.t, err)
	content := make([]byte, attr.Size)
	if attr.IsRegular() {
		_, err = b.Read(n, content, 0)
		require.NoError(b.t, err)
	}
	value, err := b.GetXattr(n, colour)
	return fmt.Sprintf("mode %o, owner %d, mtime %v, %d bytes with sum %x, xattr %q (%v)",
		attr.Mode, attr.UID, attr.Mtime, attr.Size, crc32.ChecksumIEEE(content), value, err)
}

// A change that reports an error may still have been made, in whole or in part. The application does not try again.
func TestABarrierCoversWhatAFailedChangeLeft(t *testing.T) {
	for _, writes := range []blockcache.WritePolicy{blockcache.Flush, blockcache.Persist, blockcache.Through, blockcache.Around} {
		for name, change := range benchChanges {
			t.Run(writes.String()+"/"+name, func(t *testing.T) {
				for call := 1; failHalfway(t, writes, change, call); call++ {
					require.Less(t, call, 100)
				}
			})
		}
	}
}

// failHalfway fails one of the change's calls to backing, and reports whether it makes so many.
func failHalfway(t *testing.T, writes blockcache.WritePolicy, change benchChange, call int) bool {
	b := newBench(t, writes)
	b.mkdir("d")
	f, d := b.create("f", blocksOf(1, 2)), b.node("d")
	require.NoError(t, b.SetXattr(f, colour, []byte("red"), 0))
	require.NoError(t, b.Flush(t.Context(), f, nil))
	b.sync("")
	b.machine.Advance(checkpointDelay)

	failed := "no call"
	b.machine.SetHook(func(c fake.Call) error {
		// What a failed sync forgets is the error sweep's subject.
		if c.Device == fake.Backing && c.Effect != fake.Syncs {
			if call--; call == 0 {
				failed = c.Op
				return syscall.EIO
			}
		}
		return nil
	})
	err := change(b, f, d)
	b.machine.SetHook(nil)
	if call > 0 {
		require.NoError(t, err)
	}
	shown := b.describe()
	for name := range shown {
		b.sync(name)
	}
	b.sync("")
	require.Equal(t, shown, b.afterPowerCut().describe(), "after %s failed, and the change returned %v", failed, err)
	return call <= 0
}

func TestAnOlderNoteDoesNotUndoWhatAFailedChangeLeft(t *testing.T) {
	underWriteBack(t, func(t *testing.T, writes blockcache.WritePolicy) {
		b := newBench(t, writes)
		f := b.create("f", blocksOf(1, 1))
		require.NoError(t, b.Flush(t.Context(), f, nil))
		require.NoError(t, settingAttr(Change{Mode: new(uint32(0o666))})(b, f, nil))
		b.machine.Once(fake.Backing, "Stat", func() error { return syscall.EIO })
		require.ErrorIs(t, settingAttr(Change{Mode: new(uint32(0o600))})(b, f, nil), syscall.EIO)
		shown := b.describe()
		b.sync("f")
		require.Equal(t, shown, b.afterPowerCut().describe())
	})
}
