package control

import (
	"encoding/json"
	"errors"
	"net"
	"time"

	"golang.org/x/sys/unix"
)

// Call is a request under way.
type Call struct {
	// PID is the daemon's, or 0 if that runs in another namespace.
	PID int

	conn    *net.UnixConn
	replies replyReader
	pidfd   int // -1 if there is none
}

// Start sends a request.
func Start(address Address, req Request) (*Call, error) {
	conn, peer, err := address.connect()
	if err != nil {
		return nil, err
	}
	c := &Call{PID: int(peer.Pid), conn: conn, replies: newReplyReader(conn)}
	if c.pidfd, err = unix.PidfdOpen(c.PID, 0); err != nil {
		c.pidfd = -1
	}
	// A daemon that refuses us hangs up unread, and Next finds its reason.
	_ = json.NewEncoder(conn).Encode(req)
	return c, nil
}

// Limit makes Next fail once d has passed.
func (c *Call) Limit(d time.Duration) { _ = c.conn.SetReadDeadline(time.Now().Add(d)) }

// Next waits for a reply. The daemon's error becomes its own.
func (c *Call) Next() (Reply, error) { return c.replies.next() }

// Finish returns the final reply, and hands those before it to progress, if that is not nil.
func (c *Call) Finish(progress func(Reply)) (Reply, error) {
	for {
		reply, err := c.Next()
		if err != nil || reply.Final {
			return reply, err
		}
		if progress != nil {
			progress(reply)
		}
	}
}

// AwaitExit waits until the daemon's process has ended, where the kernel can
// tell. It reports whether the limit ran out first. A limit of 0 is none.
func (c *Call) AwaitExit(limit time.Duration) (lingers bool) {
	for deadline := time.Now().Add(limit); c.pidfd >= 0; {
		milliseconds := -1
		if limit > 0 {
			milliseconds = int(max(time.Until(deadline).Milliseconds(), 0))
		}
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(c.pidfd), Events: unix.POLLIN}}, milliseconds)
		if !errors.Is(err, unix.EINTR) {
			return err == nil && n == 0
		}
	}
	return false
}

// Close ends the call, and cancels the request if it is still running.
func (c *Call) Close() {
	c.conn.Close()
	if c.pidfd >= 0 {
		unix.Close(c.pidfd)
		c.pidfd = -1
	}
}

// Do runs a request to its end.
func Do(address Address, req Request, progress func(Reply)) (Reply, error) {
	c, err := Start(address, req)
	if err != nil {
		return Reply{}, err
	}
	defer c.Close()
	return c.Finish(progress)
}
