package volume

import (
	"errors"
	"fmt"
)

// Revocations remembers, off the SSD, the logs that went out of date after
// their SSD had stopped taking writes. Should it come back, they are not replayed.
type Revocations interface {
	// Revoke and Reinstate are durable when they return.
	Revoke(token string) error
	Reinstate(token string) error
	Revoked(token string) bool
}

func (o Options) revoked(token string) bool {
	return o.Revocations != nil && o.Revocations.Revoked(token)
}

// notesOf names the part of a log that says how names and attributes changed.
func notesOf(token string) string { return token + "-notes" }

func (d disk) Revoke(token string) error {
	if d.opts.Revocations == nil {
		return errors.ErrUnsupported
	}
	return d.opts.Revocations.Revoke(token)
}

func (d disk) RevokeNotes(token string) error { return d.Revoke(notesOf(token)) }

// carryRevocation precedes the cache's Start, which gives the log a new token.
// Revoked notes must stay so until recovery has replaced them.
func (v *Volume) carryRevocation() error {
	if !v.notesRevoked() {
		return nil
	}
	if err := v.opts.Revocations.Revoke(notesOf(v.cache.NextToken())); err != nil {
		return fmt.Errorf("record that the log's file names are out of date: %w", err)
	}
	return nil
}

func (v *Volume) notesRevoked() bool { return v.opts.revoked(notesOf(v.cache.Token())) }

// reinstateNotes follows the commit that has replaced every revoked note.
func (v *Volume) reinstateNotes() error {
	if !v.notesRevoked() {
		return nil
	}
	if err := v.opts.Revocations.Reinstate(notesOf(v.cache.Token())); err != nil {
		return fmt.Errorf("record that the log's file names are up to date: %w", err)
	}
	return nil
}
