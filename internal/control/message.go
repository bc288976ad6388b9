// Package control carries commands to a running daemon.
//
// A connection holds one Request and then Replies, each a line of JSON, up to
// one that is Final. Closing the connection cancels the request.
//
// The socket is abstract, so it outlives a failed SSD and leaves nothing behind.
// Its name starts with the backing directory's identity or path, which lets daemons
// on one directory find each other, and ends at random, so that nobody can take it
// first. It has no permission bits, so each end checks the other's credentials:
// a server hears only root and its own user, a client only the user that the
// address names, and a new daemon yields only to those whom Claim.YieldsTo names.
//
// A Server runs each request in its own goroutine. A Call is for one goroutine.
package control

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/hybridfs/hybridfs/internal/control/stats"
)

// The extended attributes through which a command finds the daemon, and a file
// in it. The kernel checks no permissions on system attributes, so these can
// be read while backing is failing. They grant nothing.
const (
	AddressAttr = "system.hybridfs.control"
	NodeAttr    = "system.hybridfs.node"
)

// Op is what a request asks for.
type Op string

const (
	// Status replies with Mounted and Left.
	Status Op = "status"
	// Await replies at once, then with Left while the daemon drains, and last with the outcome.
	Await Op = "await"
	// Stop has the effect of SIGTERM.
	Stop Op = "stop"
	// Watch replies with Stats and Busiest at once, and again after each Duration.
	Watch Op = "watch"
	// CPUProfile replies with Data after Duration.
	CPUProfile       Op = "cpu-profile"
	HeapProfile      Op = "heap-profile"
	GoroutineProfile Op = "goroutine-profile"
	// Conflicts replies with CacheDir and Held.
	Conflicts Op = "conflicts"
	// AcceptBacking settles what is held of Path in favour of backing.
	AcceptBacking Op = "accept-backing"

	// These act on Node, a file or a tree.
	Flush   Op = "flush"
	Warm    Op = "warm"
	Evict   Op = "evict"
	Pin     Op = "pin"
	Unpin   Op = "unpin"
	Refresh Op = "refresh"
	// WarmNames is no option of Warm, since an older daemon would overlook that and read the data.
	WarmNames Op = "warm-names"
)

const (
	maxRequestBytes = 256 << 10 // a path may be far longer than PATH_MAX
	maxReplyBytes   = 64 << 20

	// MinDuration and MaxDuration bound Request.Duration.
	MinDuration = 100 * time.Millisecond
	MaxDuration = time.Hour
)

// Request is one command.
type Request struct {
	Op       Op            `json:"op"`
	Node     uint64        `json:"node,omitempty"`
	Duration time.Duration `json:"duration,omitempty"`
	// Path is relative to the mount point. Paths are bytes, which JSON carries whatever they are.
	Path []byte `json:"path,omitempty"`
}

// Held is a conflict that has no copy outside the cache.
type Held struct {
	Path   []byte `json:"path"`
	Reason string `json:"reason"`
	Error  string `json:"error,omitempty"`
}

// Reply is progress or, if Final, the outcome.
type Reply struct {
	Final bool   `json:"final,omitempty"`
	Error string `json:"error,omitempty"`

	// Done and Left count bytes, but for WarmNames Done counts entries.
	Done    int64        `json:"done,omitempty"`
	Left    int64        `json:"left,omitempty"`
	Mounted bool         `json:"mounted,omitempty"`
	Stats   *stats.Mount `json:"stats,omitempty"`
	Busiest []stats.Busy `json:"busiest,omitempty"`
	Data    []byte       `json:"data,omitempty"`

	CacheDir []byte `json:"cache_dir,omitempty"`
	Held     []Held `json:"held,omitempty"`
}

func readRequest(r io.Reader) (Request, error) {
	line, err := bufio.NewReaderSize(r, maxRequestBytes).ReadSlice('\n')
	if err != nil {
		return Request{}, fmt.Errorf("bad request: %w", err)
	}
	var req Request
	if err := json.Unmarshal(line, &req); err != nil {
		return Request{}, fmt.Errorf("bad request: %w", err)
	}
	return req, req.validate()
}

func (r Request) validate() error {
	switch r.Op {
	case Status, Await, Stop, HeapProfile, GoroutineProfile, Conflicts:
	case AcceptBacking:
		if len(r.Path) == 0 {
			return errors.New("bad request: it names no path")
		}
	case Watch, CPUProfile:
		if r.Duration < MinDuration || r.Duration > MaxDuration {
			return fmt.Errorf("%v is not between %v and %v", r.Duration, MinDuration, MaxDuration)
		}
	case Flush, Warm, Evict, Pin, Unpin, Refresh, WarmNames:
		if r.Node == 0 {
			return errors.New("bad request: it names no file")
		}
	default:
		return fmt.Errorf("the daemon does not know the request %q: mount again with this version", r.Op)
	}
	return nil
}

// ErrGone means that the daemon ended before it had answered.
var ErrGone = errors.New("the daemon ended before it had answered")

type replyReader struct{ lines *bufio.Scanner }

func newReplyReader(r io.Reader) replyReader {
	lines := bufio.NewScanner(r)
	lines.Buffer(nil, maxReplyBytes)
	return replyReader{lines}
}

func (r replyReader) next() (Reply, error) {
	if !r.lines.Scan() {
		if err := r.lines.Err(); err != nil {
			return Reply{}, fmt.Errorf("%w: %w", ErrGone, err)
		}
		return Reply{}, ErrGone
	}
	var reply Reply
	if err := json.Unmarshal(r.lines.Bytes(), &reply); err != nil {
		return Reply{}, fmt.Errorf("bad reply from the daemon: %w", err)
	}
	if reply.Error != "" {
		return reply, errors.New(reply.Error)
	}
	return reply, nil
}
