package cachedir

import (
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// normalUser returns the account that the test runs as. Root becomes nobody until the test ends.
func normalUser(t *testing.T) *user.User {
	if os.Geteuid() != 0 {
		account, err := user.LookupId(strconv.Itoa(os.Geteuid()))
		if err != nil {
			t.Skip(err)
		}
		return account
	}
	account, err := user.Lookup("nobody")
	require.NoError(t, err)
	uid, err := strconv.Atoi(account.Uid)
	require.NoError(t, err)
	require.NoError(t, syscall.Seteuid(uid))
	t.Cleanup(func() { require.NoError(t, syscall.Seteuid(0)) })
	return account
}

func TestAUserFindsTheSameDirectoriesThroughMount(t *testing.T) {
	account := normalUser(t)
	t.Setenv("XDG_CACHE_HOME", "")
	t.Setenv("XDG_STATE_HOME", "")
	for _, c := range []struct{ caller, home, want string }{
		{"a shell", "/elsewhere", "/elsewhere"},
		{"mount", "", account.HomeDir},
		{"mount.fuse", "/root", account.HomeDir},
	} {
		t.Setenv("HOME", c.home)
		cache, err := Default("/data")
		require.NoError(t, err, c.caller)
		assert.Equal(t, filepath.Join(c.want, ".cache/hybridfs"), filepath.Dir(cache), c.caller)
		assert.Equal(t, filepath.Join(c.want, ".local/state/hybridfs/revoked"), DefaultRevocations().Path(), c.caller)
	}
}
