package control

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"github.com/hybridfs/hybridfs/internal/base/escape"
)

// patience bounds how long a stopped client can hold up the daemon.
const patience = 5 * time.Second

// Handler serves one request. It may call send, from any goroutine, until it
// returns. The context ends when the client leaves or the server closes.
type Handler func(ctx context.Context, req Request, send func(Reply)) (Reply, error)

// Server holds a claim and answers requests.
type Server struct {
	listener *net.UnixListener
	trusted  func(uid uint32) bool
	ctx      context.Context
	cancel   context.CancelFunc
	running  sync.WaitGroup
}

// Listen takes the claim and serves until Close. After a TakenError the caller
// should wait a random time before it tries again.
func Listen(claim Claim, handle Handler) (*Server, error) {
	return listen(claim, handle, Trusted)
}

func listen(claim Claim, handle Handler, trusted func(uint32) bool) (*Server, error) {
	listener, err := claim.take()
	if err != nil {
		return nil, err
	}
	s := &Server{listener: listener, trusted: trusted}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.running.Go(func() { s.accept(handle) })
	return s, nil
}

// Address is where clients reach the server.
func (s *Server) Address() Address { return Address(s.listener.Addr().String()) }

// Close gives up the claim, cancels the requests and waits for their last replies.
func (s *Server) Close() {
	s.listener.Close()
	s.cancel()
	s.running.Wait()
}

func (s *Server) accept(handle Handler) {
	for {
		conn, err := s.listener.AcceptUnix()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			time.Sleep(50 * time.Millisecond) // out of descriptors, for now
		case s.admit(conn):
			s.running.Go(func() { s.serve(conn, handle) })
		}
	}
}

// admit turns a stranger away unread, so that strangers hold no descriptor or goroutine.
func (s *Server) admit(conn *net.UnixConn) bool {
	if peer, err := peerOf(conn); err == nil && s.trusted(peer.Uid) {
		return true
	}
	_ = write(conn, Reply{Final: true, Error: "permission denied: only the mount's owner or root may steer its daemon"})
	conn.Close()
	return false
}

func (s *Server) serve(conn *net.UnixConn, handle Handler) {
	defer conn.Close()
	_ = conn.SetReadDeadline(time.Now().Add(patience))
	req, err := readRequest(conn)
	var last Reply
	if err == nil {
		_ = conn.SetReadDeadline(time.Time{})
		last, err = s.run(conn, req, handle)
	}
	if err != nil {
		last.Error = escape.UTF8(err.Error())
	}
	last.Final = true
	_ = write(conn, last)
}

// run never lets send wait for the client, since the engine calls it: progress
// that a slow client has no room for is dropped.
func (s *Server) run(conn *net.UnixConn, req Request, handle Handler) (Reply, error) {
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	go func() {
		_, _ = io.Copy(io.Discard, conn)
		cancel()
	}()
	queue := make(chan Reply, 8)
	var writing sync.WaitGroup
	defer writing.Wait()
	defer close(queue)
	writing.Go(func() {
		for reply := range queue {
			if write(conn, reply) != nil {
				conn.Close()
			}
		}
	})
	return handle(ctx, req, func(reply Reply) {
		select {
		case queue <- reply:
		default:
		}
	})
}

func write(conn *net.UnixConn, reply Reply) error {
	_ = conn.SetWriteDeadline(time.Now().Add(patience))
	return json.NewEncoder(conn).Encode(reply)
}
