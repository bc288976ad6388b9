package fs

import (
	"encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/internal/testing/fusetest"
)

const owner, stranger, group = 4001, 4002, 4100

func shell(script, path string) *exec.Cmd { return exec.Command("sh", "-c", script, "sh", path) }

func permOf(t *testing.T, path string) string {
	t.Helper()
	var st syscall.Stat_t
	require.NoError(t, syscall.Stat(path, &st))
	return fmt.Sprintf("%04o", st.Mode&permBits)
}

func TestSetIDBitsGoAsOnExt4(t *testing.T) {
	fusetest.NeedRoot(t)
	const write = `printf x >> "$1"`
	eachSetup(t, func(t *testing.T, m *testMount) {
		for i, c := range []struct {
			script string
			uid    uint32
			groups []uint32
			mode   uint32
			want   string
		}{
			{write, stranger, nil, 0o6777, "0777"},
			{write, 0, nil, 0o6777, "6777"},
			{write, stranger, []uint32{group}, 0o6767, "2767"},
			{`truncate -s 1 "$1"`, stranger, nil, 0o6777, "0777"},
			{`truncate -s 1 "$1"`, 0, nil, 0o6777, "6777"},
			{`fallocate -l 1 "$1"`, stranger, nil, 0o6777, "0777"},
			{`dd if=/dev/zero of="$1" bs=4096 count=1 oflag=direct conv=notrunc`, stranger, nil, 0o6777, "0777"},
			{`chown 4002 "$1"`, 0, nil, 0o6777, "0777"},
			{`chown "" "$1"`, owner, nil, 0o4755, "0755"},
			{`touch "$1"`, owner, nil, 0o6777, "6777"},
			{`ln "$1" "$1.link" && mv "$1.link" "$1.moved"`, 0, nil, 0o6777, "6777"},
		} {
			path := m.path(fmt.Sprint(i))
			writeFile(t, path, "")
			require.NoError(t, os.Chown(path, owner, group))
			require.NoError(t, syscall.Chmod(path, c.mode))
			out, err := fusetest.As(shell(c.script, path), c.uid, c.uid, c.groups...).CombinedOutput()
			require.NoError(t, err, "%s: %s", c.script, out)
			assert.Equal(t, c.want, permOf(t, path), "%s as %d", c.script, c.uid)
		}
	})
}

func TestAStrangersEmptyChownClearsNothing(t *testing.T) {
	fusetest.NeedRoot(t)
	m := mount(t, modern)
	writeFile(t, m.path("f"), "")
	require.NoError(t, syscall.Chmod(m.path("f"), 0o4755))
	assert.Error(t, fusetest.As(shell(`chown "" "$1"`, m.path("f")), stranger, stranger).Run())
	assert.Equal(t, "4755", permOf(t, m.path("f")))
}

func TestAWriteCostsAFileItsCapabilities(t *testing.T) {
	fusetest.NeedRoot(t)
	eachSetup(t, func(t *testing.T, m *testMount) {
		const name, revision2, netRaw = "security.capability", 0x02000000, 1 << 13
		value, err := binary.Append(nil, binary.LittleEndian, [5]uint32{revision2, netRaw})
		require.NoError(t, err)
		f := m.open("f", 0)
		require.NoError(t, syscall.Setxattr(f.Name(), name, value, 0))
		assert.Equal(t, value, getxattr(t, f.Name(), name))
		writeAt(t, f, []byte("x"), 0)
		_, err = syscall.Getxattr(f.Name(), name, nil)
		assert.ErrorIs(t, err, syscall.ENODATA)
	})
}

// acl grants the stranger what the owner has.
func acl(t *testing.T) []byte {
	type entry struct {
		Tag, Perm uint16
		ID        uint32
	}
	const version, noID = 2, 1<<32 - 1
	value, err := binary.Append([]byte{version, 0, 0, 0}, binary.LittleEndian,
		[]entry{{0x01, 7, noID}, {0x02, 7, stranger}, {0x04, 0, noID}, {0x10, 7, noID}, {0x20, 0, noID}})
	require.NoError(t, err)
	return value
}

func TestADefaultACLOverridesTheUmaskAndGrantsAccess(t *testing.T) {
	fusetest.NeedRoot(t)
	eachSetup(t, func(t *testing.T, m *testMount) {
		require.NoError(t, shell(`umask 077; echo > "$1"`, m.path("plain")).Run())
		require.NoError(t, syscall.Setxattr(m.path(""), "system.posix_acl_default", acl(t), 0))
		require.NoError(t, shell(`umask 077; echo > "$1"`, m.path("shared")).Run())
		assert.Equal(t, "0600", permOf(t, m.path("plain")))
		assert.Equal(t, "0660", permOf(t, m.path("shared")))
		assert.Error(t, fusetest.As(shell(`cat "$1"`, m.path("plain")), stranger, stranger).Run())
		assert.NoError(t, fusetest.As(shell(`cat "$1"`, m.path("shared")), stranger, stranger).Run())
	})
}
