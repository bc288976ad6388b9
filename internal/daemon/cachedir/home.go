package cachedir

import (
	"cmp"
	"errors"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
)

// This file finds a user's own directories. They must be the same at boot,
// through mount(8) and from a shell, or dirty data and revocations would be overlooked.

const rootHome = "/root"

// UserCache returns the directory under which this user's programs keep caches.
func UserCache() (string, error) {
	if dir := userDir("XDG_CACHE_HOME", ".cache"); dir != "" {
		return dir, nil
	}
	return "", errors.New("this user has no home directory")
}

// userDir returns "" if neither the variable nor a home gives an absolute path.
func userDir(variable, belowHome string) string {
	for _, dir := range []string{os.Getenv(variable), filepath.Join(home(), belowHome)} {
		if filepath.IsAbs(dir) {
			return dir
		}
	}
	return ""
}

func home() string {
	dir := os.Getenv("HOME")
	// mount(8) takes $HOME away from a user, and mount.fuse then puts root's in its place.
	if dir != "" && dir != rootHome {
		return dir
	}
	if os.Geteuid() == 0 {
		return rootHome
	}
	if account, err := user.LookupId(strconv.Itoa(os.Geteuid())); err == nil {
		return cmp.Or(account.HomeDir, dir)
	}
	return dir
}
