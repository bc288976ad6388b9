package fs

import (
	"encoding/json"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/hybridfs/hybridfs/internal/control/stats"
	"github.com/hybridfs/hybridfs/internal/testing/fusetest"
)

func TestStatisticsAreReadOnlyAttributesThatNoListShows(t *testing.T) {
	m := mount(t, modern)
	require.NoError(t, os.Mkdir(m.path("d"), 0o755))
	writeFile(t, m.path("d/a"), strings.Repeat("x", 8192))
	writeFile(t, m.path("d/b"), strings.Repeat("x", 4096))
	writeFile(t, m.path("c"), strings.Repeat("x", 4096))
	for path, dirty := range map[string]string{"d/a": "8192", "d": "12288", "": "16384"} {
		assert.Equal(t, dirty, string(getxattr(t, m.path(path), "user.hybridfs.dirty_bytes")), path)
	}
	var tree stats.Tree
	require.NoError(t, json.Unmarshal(getxattr(t, m.path("d"), "user.hybridfs.stats"), &tree))
	assert.EqualValues(t, 2, tree.Files)

	path := m.path("c")
	_, err := syscall.Getxattr(path, "user.hybridfs.policy", nil)
	assert.ErrorIs(t, err, syscall.ENODATA)
	_, err = syscall.Getxattr(path, "user.hybridfs.stats", make([]byte, 3))
	assert.ErrorIs(t, err, syscall.ERANGE)
	assert.ErrorIs(t, syscall.Setxattr(path, "user.hybridfs.barriers", []byte("1"), 0), syscall.EPERM)
	assert.ErrorIs(t, syscall.Removexattr(path, "user.hybridfs.barriers"), syscall.EPERM)

	require.NoError(t, syscall.Setxattr(path, "user.colour", []byte("red"), 0))
	assert.Equal(t, "red", string(getxattr(t, m.backing("c"), "user.colour")))
	names := make([]byte, 1024)
	n, err := syscall.Listxattr(path, names)
	require.NoError(t, err)
	assert.Contains(t, string(names[:n]), "user.colour\x00")
	assert.NotContains(t, string(names[:n]), "hybridfs")
}

func TestAStrangerLearnsNothingOfFilesBelow(t *testing.T) {
	a, _ := unmounted(t, "")
	a.opts.Totals = func(stats.Traffic) stats.Mount { return stats.Mount{FilesAtRisk: []string{"secret"}} }
	var dir fuse.EntryOut
	root := fuse.InHeader{NodeId: uint64(a.vol.Root().ID())}
	root.Uid, root.Gid = uint32(os.Geteuid()), uint32(os.Getegid())
	require.Equal(t, fuse.OK, a.Mkdir(nil, &fuse.MkdirIn{InHeader: root, Mode: 0o755}, "d", &dir))
	get := func(node uint64, uid uint32) (string, fuse.Status) {
		in, dest := fuse.InHeader{NodeId: node}, make([]byte, 64<<10)
		in.Uid = uid
		n, st := a.GetXAttr(nil, &in, "user.hybridfs.stats", dest)
		return string(dest[:n]), st
	}
	text, _ := get(root.NodeId, root.Uid)
	assert.Contains(t, text, "secret")
	text, st := get(root.NodeId, root.Uid+1)
	assert.Equal(t, fuse.OK, st)
	assert.NotContains(t, text, "secret")
	_, st = get(dir.NodeId, root.Uid+1)
	assert.Equal(t, fuse.EACCES, st)
}

func TestTrustedNamesAreListedOnlyToRoot(t *testing.T) {
	fusetest.NeedRoot(t)
	a, id := unmounted(t, "")
	in := fuse.InHeader{NodeId: id}
	require.Equal(t, fuse.OK, a.SetXAttr(nil, &fuse.SetXAttrIn{InHeader: in}, "trusted.x", []byte("1")))
	for uid, listed := range map[uint32]bool{0: true, stranger: false} {
		in.Uid = uid
		dest := make([]byte, 1024)
		n, st := a.ListXAttr(nil, &in, dest)
		require.Equal(t, fuse.OK, st)
		assert.Equal(t, listed, strings.Contains(string(dest[:n]), "trusted.x"))
	}
}
