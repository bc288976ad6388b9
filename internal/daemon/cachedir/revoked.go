package cachedir

import (
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
)

// Revocations is a directory of empty files, each named after a log that must
// not be replayed. It lies apart from every cache, since it is written when an
// SSD has failed, and it is made only then.
type Revocations struct{ dir string }

// DefaultRevocations returns this user's.
func DefaultRevocations() Revocations {
	base := "/var/lib" // the same at boot as from a shell
	if os.Geteuid() != 0 {
		base = userDir("XDG_STATE_HOME", ".local/state")
	}
	if base == "" {
		return Revocations{}
	}
	return Revocations{filepath.Join(base, "hybridfs/revoked")}
}

// Path is the directory, or empty for a user without a home.
func (r Revocations) Path() string { return r.dir }

func (r Revocations) file(token string) string {
	return filepath.Join(r.dir, "log-"+url.PathEscape(token))
}

// Revoke is durable when it returns.
func (r Revocations) Revoke(token string) error {
	if r.dir == "" {
		return errors.New("there is no state directory: set $XDG_STATE_HOME")
	}
	if _, err := mkdirAll(r.dir); err != nil {
		return err
	}
	file, err := os.OpenFile(r.file(token), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(file.Sync(), file.Close(), syncDir(r.dir)); err != nil {
		return fmt.Errorf("sync %s: %w", r.dir, err)
	}
	return nil
}

// Reinstate takes back a Revoke, and is durable when it returns.
func (r Revocations) Reinstate(token string) error {
	if err := os.Remove(r.file(token)); err != nil {
		return err
	}
	return syncDir(r.dir)
}

// Revoked reports whether a Revoke of the token stands.
func (r Revocations) Revoked(token string) bool {
	if r.dir == "" {
		return false
	}
	_, err := os.Lstat(r.file(token))
	return err == nil
}
