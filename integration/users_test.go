package integration

import (
	"os"
	"os/exec"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/hybridfs/hybridfs/integration/internal/harness"
)

// Users and groups that need no entry in /etc/passwd.
const (
	alice = 61001
	bob   = 61002
	staff = 61100
)

// as prepares a command for a user, whose own group has the same number.
func as(uid uint32, groups []uint32, program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir = "/"
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid, Gid: uid, Groups: groups}}
	return cmd
}

// withoutPrivilege makes file modes bind the daemon as they bind a normal user, even when root runs the tests.
//
// Root's daemon keeps its user id and CAP_SYS_ADMIN, which lets it mount and overrides no mode. Another
// user id would not do: /dev/fuse has mode 0600 in many containers, and a test must not change that.
// So fusermount3 comes into play only when a normal user runs the tests.
func withoutPrivilege(t *testing.T, m *harness.Mount) *harness.Mount {
	if os.Geteuid() == 0 {
		harness.NeedTool(t, "setpriv")
		m.Wrapper = []string{"setpriv", "--bounding-set=-all,+sys_admin", "--inh-caps=-all"}
	}
	return m
}

// Case 17.
func TestWriteBackNeedsNoPermissionThatTheWriterGaveUp(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		withoutPrivilege(t, m).With(held)
		for _, dir := range []string{"unmounted", "killed"} {
			m.Start()
			mkdir(t, m.Path(dir))
			file, err := os.OpenFile(m.Path(dir+"/f"), os.O_WRONLY|os.O_CREATE, 0o444)
			require.NoError(t, err)
			_, err = file.Write(noise(1, 3*block))
			require.NoError(t, err)
			if dir == "killed" && persists(t) {
				require.NoError(t, file.Sync())
			}
			require.NoError(t, file.Close())
			require.NoError(t, os.Chmod(m.Path(dir), 0))
			require.Equal(t, 3*block, m.Stats(".").DirtyBytes)
			if dir == "killed" {
				if !persists(t) { // as in killDirty, but keeping out of the closed directory
					write(t, m.Path("empty"), nil)
					m.Run("warm", m.Path("empty"))
				}
				m.Kill()
				m.Start()
			}
			m.Stop()

			require.EqualValues(t, unix.S_IFDIR, stat(t, m.BackingPath(dir)).Mode)
			require.NoError(t, os.Chmod(m.BackingPath(dir), 0o755))
			require.EqualValues(t, unix.S_IFREG|0o444, stat(t, m.BackingPath(dir+"/f")).Mode)
			requireContent(t, m.BackingPath(dir+"/f"), noise(1, 3*block))
		}
	})
}

// Case 19.
func TestOtherUsersAreTreatedAsOnExt4(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		harness.NeedRoot(t)
		harness.NeedTool(t, "setfacl")
		m.With(held, "--allow-other").Start()
		plain := harness.Dir(t)
		require.Equal(t, actAsOthers(t, plain), actAsOthers(t, m.Dir))
		want := readTree(t, plain).Timeless()
		require.Equal(t, want, readTree(t, m.Dir).Timeless())
		m.Stop()
		require.Equal(t, want, readTree(t, m.Backing).Timeless())
	})
}

// actAsOthers lets two users loose on a directory, and reports which of their attempts succeeded.
func actAsOthers(t *testing.T, dir string) map[string]bool {
	harness.Run(t, "sh", "-ec", `cd "$0"
		mkdir acl team inherit sticky
		chmod 700 acl; setfacl -m u:61001:rwx acl
		chgrp 61100 team; chmod 2770 team
		chmod 777 inherit; setfacl -d -m u:61002:rw,o::- inherit
		chmod 1777 sticky
		for f in written truncated by-root; do echo x >$f; chmod 6777 $f; done
		echo x >locking; chmod 2666 locking
		echo y >>by-root`, dir)

	succeeded := map[string]bool{}
	try := func(uid uint32, groups []uint32, script string) {
		succeeded[script] = harness.Try(t, as(uid, groups, "sh", "-ec", `cd "$0"; `+script, dir)).Code == 0
	}
	try(alice, nil, "echo alice >acl/a; ln -s a acl/link; mkfifo acl/fifo")
	try(bob, nil, "cat acl/a")
	try(alice, []uint32{staff}, "echo alice >team/a; mkdir team/sub; chmod 2755 team/a")
	try(bob, nil, "echo bob >team/b")
	try(alice, nil, "umask 077; echo alice >inherit/a; mkdir inherit/sub")
	try(bob, nil, "echo bob >>inherit/a")
	try(alice, nil, "echo alice >sticky/a")
	try(bob, nil, "rm -f sticky/a")
	try(alice, nil, "echo alice >>written")
	try(alice, nil, "echo alice >>locking")
	try(alice, nil, "truncate -s 0 truncated")
	try(alice, nil, "chmod 600 written")
	require.True(t, succeeded["echo bob >>inherit/a"])
	require.False(t, succeeded["cat acl/a"])
	return succeeded
}

// Case 20.
func TestOtherUsersCannotReadTheCacheOrSteer(t *testing.T) {
	underWriteBack(t, func(t *testing.T, m *harness.Mount) {
		harness.NeedRoot(t)
		m.With(held, "--allow-other").Start()
		write(t, m.Path("public"), noise(1, block))
		write(t, m.Path("private/f"), noise(2, block))
		require.NoError(t, os.Chmod(m.Path("private"), 0o700))
		harness.Must(t, as(alice, nil, "cat", m.Path("public")))

		require.EqualValues(t, unix.S_IFDIR|0o700, stat(t, m.Cache).Mode)
		require.NotZero(t, harness.Try(t, as(alice, nil, "head", "-c1", cacheFile(t, m))).Code)
		for _, command := range []string{"flush", "evict", "warm", "pin", "unpin", "umount"} {
			require.Equal(t, 1, harness.Try(t, as(alice, nil, m.Binary, command, m.Dir)).Code, command)
		}
		require.Equal(t, 1, harness.Try(t, as(alice, nil, m.Binary, "stats", m.Path("private/f"))).Code)
		require.Equal(t, 2*block, m.Stats(".").DirtyBytes)
	})
}
