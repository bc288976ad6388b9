// Package trace reads block traces and records a mount's own.
//
// A Reader streams: it holds one buffer and the names of the volumes, however
// long the trace is, and serves one goroutine. A Spool keeps what a Reader gave,
// for any number of goroutines to replay at once. A Recorder is safe for concurrent use.
package trace

import (
	"time"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/policy"
)

// BlockSize is the unit in which a cache is accessed.
const BlockSize = 4096

// Input beyond these limits is refused.
const (
	// maxLineBytes is the length of the longest line.
	maxLineBytes = 64 << 10
	// maxRequestBytes is the length of the longest read or write.
	maxRequestBytes = 1 << 30
)

// Request is one entry of a trace. A volume of a block trace is one file.
type Request struct {
	blockcache.Event
	// Time counts from the first request and never runs backwards. It is 0
	// throughout a trace that has no clock.
	Time time.Duration
}

// IsAccess reports whether an application reads or writes.
func (r Request) IsAccess() bool { return r.Op == blockcache.OpRead || r.Op == blockcache.OpWrite }

// Blocks returns the blocks from the request's first byte to its last; end is exclusive.
func (r Request) Blocks() (first, end policy.BlockNo) {
	first = policy.BlockNo(r.Offset / BlockSize)
	if r.Length == 0 {
		return first, first
	}
	return first, policy.BlockNo((r.Offset+r.Length-1)/BlockSize) + 1
}
