package hdd

import (
	"os"
	"os/exec"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

func checkIdentities(t *testing.T, root Handle) {
	seen := map[Identity]bool{}
	for range 200 {
		file, err := root.Create("a", 0o600)
		require.NoError(t, err)
		id := statAt(t, root, "a").ID
		require.True(t, id.Stable())
		require.False(t, seen[id], "a new file has the identity of a deleted one")
		seen[id] = true
		require.NoError(t, root.Rename("a", root, "b", 0))
		require.Equal(t, id, statAt(t, root, "b").ID)
		require.NoError(t, root.Unlink("b"))
		attr, err := file.Stat()
		require.NoError(t, err)
		require.Equal(t, id, attr.ID)
		require.NoError(t, file.Close())
	}
}

func TestIdentityFollowsTheFileAndIsNeverReused(t *testing.T) {
	root := openDisk(t, t.TempDir()).Root()
	if !root.(*osHandle).disk.mounts.root.stableInodes {
		t.Skip("the temporary directory's file system has no stable inode numbers")
	}
	checkIdentities(t, root)
}

func runOrSkip(t *testing.T, program string, args ...string) {
	if out, err := exec.CommandContext(t.Context(), program, args...).CombinedOutput(); err != nil {
		t.Skipf("cannot run %s here: %v: %s", program, err, out)
	}
}

// mountOrSkip mounts until the test ends, or until the returned function is called.
func mountOrSkip(t *testing.T, point string, args ...string) (unmount func()) {
	require.NoError(t, os.MkdirAll(point, 0o700))
	runOrSkip(t, "mount", append(args, point)...)
	t.Cleanup(func() { _ = unix.Unmount(point, unix.MNT_DETACH) })
	return func() { require.NoError(t, unix.Unmount(point, 0)) }
}

func TestNestedFileSystemsGetTheirOwnVolumes(t *testing.T) {
	path := t.TempDir()
	mountOrSkip(t, path+"/one a", "-t", "tmpfs", "none")
	mountOrSkip(t, path+"/two", "-t", "tmpfs", "none")
	root := openDisk(t, path).Root()
	one, two := statAt(t, root, "one a").ID, statAt(t, root, "two").ID
	require.Zero(t, statAt(t, root, ".").ID.Volume)
	require.NotZero(t, one.Volume)
	require.NotZero(t, two.Volume)
	require.NotEqual(t, one.Volume, two.Volume)
	checkIdentities(t, kept(t)(root.Open("two", ForPath)))
}

func TestIdentitySurvivesARemountOnAnotherDevice(t *testing.T) {
	for kind, size := range map[string]int64{"ext4": 8 << 20, "xfs": 300 << 20} {
		t.Run(kind, func(t *testing.T) {
			path, images := t.TempDir(), t.TempDir()
			for _, image := range []string{images + "/nested", images + "/other"} {
				require.NoError(t, os.WriteFile(image, nil, 0o600))
				require.NoError(t, os.Truncate(image, size))
				runOrSkip(t, "mkfs."+kind, "-q", image)
			}
			identify := func() Identity {
				defer mountOrSkip(t, path+"/m", "-o", "loop", images+"/nested")()
				require.NoError(t, os.WriteFile(path+"/m/f", nil, 0o600))
				dir := kept(t)(openDisk(t, path).Root().Open("m", ForPath))
				defer func() { require.NoError(t, dir.Close()) }()
				checkIdentities(t, dir)
				return statAt(t, dir, "f").ID
			}
			before := identify()
			mountOrSkip(t, images+"/m", "-o", "loop", images+"/other") // takes the loop device
			require.Equal(t, before, identify())
		})
	}
}

func TestAnOverlayPromisesNoStableIdentity(t *testing.T) {
	path := t.TempDir()
	for _, dir := range []string{"/lower", "/upper", "/work"} {
		require.NoError(t, os.Mkdir(path+dir, 0o700))
	}
	require.NoError(t, os.WriteFile(path+"/lower/f", nil, 0o600))
	mountOrSkip(t, path+"/m", "-t", "overlay", "-o", "lowerdir="+path+"/lower,upperdir="+path+"/upper,workdir="+path+"/work", "none")
	root := openDisk(t, path+"/m").Root()
	before := statAt(t, root, "f").ID
	require.False(t, before.Stable())
	kept(t)(root.Open("f", ForWrite)) // copies it up
	require.Equal(t, before, statAt(t, root, "f").ID)
}

func TestDigestIsPinned(t *testing.T) {
	require.Equal(t, uint64(0xaf63dc4c8601ec8c), digest([]byte("a")))
}

// The ctime is left out, since newer kernels carry its excess over into the seconds.
func TestNanosecondsBeyondASecondAreCapped(t *testing.T) {
	content, image, point := t.TempDir(), t.TempDir()+"/image", t.TempDir()
	require.NoError(t, os.WriteFile(content+"/f", nil, 0o600))
	runOrSkip(t, "mkfs.ext4", "-q", "-I", "256", "-d", content, image, "4M")
	for _, field := range []string{"atime", "mtime"} {
		runOrSkip(t, "debugfs", "-w", "-R", "set_inode_field f "+field+"_extra 0xfffffffc", image)
	}
	mountOrSkip(t, point, "-o", "loop,ro", image)
	attr := statAt(t, openDisk(t, point).Root(), "f")
	require.Equal(t, []uint32{MaxNsec, MaxNsec}, []uint32{attr.Atime.Nsec, attr.Mtime.Nsec})
}
