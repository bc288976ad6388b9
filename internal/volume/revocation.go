package volume

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/hybridfs/hybridfs/blockcache"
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

// logPart names a part of a log that can be revoked alone. It follows the log's token.
type logPart string

// allNotes says how names and attributes changed.
const allNotes logPart = "-notes"

func filePart(id blockcache.ID) logPart { return logPart(fmt.Sprintf("-file-%d", id)) }

func (p logPart) of(token string) string { return token + string(p) }

func (d disk) Revoke(token string) error {
	if d.opts.Revocations == nil {
		return errors.ErrUnsupported
	}
	return d.opts.Revocations.Revoke(token)
}

func (d disk) RevokeNotes(token string) error { return d.Revoke(allNotes.of(token)) }

func (d disk) RevokeFile(token string, id blockcache.ID) error {
	return d.Revoke(filePart(id).of(token))
}

// findRevocations precedes the cache's Start, which gives the log a new token.
func (v *Volume) findRevocations() {
	parts := []logPart{allNotes, treePart, filePart(blockcache.CleanBlocks)}
	for _, n := range v.cache.Records() {
		parts = append(parts, filePart(n.ID))
	}
	v.revoked = map[logPart]bool{}
	for _, part := range parts {
		if v.opts.revoked(part.of(v.cache.Info().Token)) {
			v.revoked[part] = true
		}
	}
}

// carryRevocations is findRevocations for a cache that is about to start. What is revoked must stay so until recovery has replaced it.
func (v *Volume) carryRevocations() error {
	v.findRevocations()
	for _, part := range slices.Sorted(maps.Keys(v.revoked)) {
		if err := v.opts.Revocations.Revoke(part.of(v.cache.Info().NextToken)); err != nil {
			return fmt.Errorf("record that part of the log is out of date: %w", err)
		}
	}
	return nil
}

// logRevoked reports whether more is revoked than the tree.
func (v *Volume) logRevoked() bool {
	return len(v.revoked) > 1 || len(v.revoked) == 1 && !v.revoked[treePart]
}

// reinstate follows the commit that has replaced all that was revoked.
func (v *Volume) reinstate() error {
	for part := range v.revoked {
		if err := v.opts.Revocations.Reinstate(part.of(v.cache.Info().Token)); err != nil {
			return fmt.Errorf("record that the log is up to date: %w", err)
		}
	}
	clear(v.revoked)
	return nil
}
