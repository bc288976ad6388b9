package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func serve(t *testing.T, handle Handler, trusted func(uint32) bool) Address {
	t.Helper()
	s, err := listen(claimOn(t, t.TempDir()), handle, trusted)
	require.NoError(t, err)
	t.Cleanup(s.Close)
	return s.Address()
}

func TestProgressComesBeforeTheOutcome(t *testing.T) {
	address := serve(t, func(_ context.Context, req Request, send func(Reply)) (Reply, error) {
		send(Reply{Done: int64(req.Node)})
		return Reply{}, errors.New("backing is full")
	}, Trusted)
	var seen []Reply
	_, err := Do(address, Request{Op: Warm, Node: 7}, func(r Reply) { seen = append(seen, r) })
	assert.EqualError(t, err, "backing is full")
	assert.Equal(t, []Reply{{Done: 7}}, seen)
}

func TestLeavingCancelsTheRequest(t *testing.T) {
	cancelled := make(chan error)
	address := serve(t, func(ctx context.Context, _ Request, send func(Reply)) (Reply, error) {
		send(Reply{})
		<-ctx.Done()
		cancelled <- ctx.Err()
		return Reply{}, nil
	}, Trusted)
	call, err := Start(address, Request{Op: Await})
	require.NoError(t, err)
	assert.Equal(t, os.Getpid(), call.PID)
	_, err = call.Next()
	require.NoError(t, err)
	call.Close()
	assert.ErrorIs(t, <-cancelled, context.Canceled)
}

func TestAClientThatDoesNotReadHoldsNothingUp(t *testing.T) {
	sent := make(chan struct{})
	address := serve(t, func(_ context.Context, _ Request, send func(Reply)) (Reply, error) {
		for range 1000 {
			send(Reply{Data: make([]byte, 64<<10)})
		}
		close(sent)
		return Reply{Left: 1}, nil
	}, Trusted)
	call, err := Start(address, Request{Op: Await})
	require.NoError(t, err)
	defer call.Close()
	<-sent
	last, err := call.Finish(nil)
	require.NoError(t, err)
	assert.EqualValues(t, 1, last.Left)
}

func TestOnlyTheOwnerAndRootAreHeard(t *testing.T) {
	assert.True(t, trusts(1000, 1000))
	assert.True(t, trusts(1000, 0))
	assert.False(t, trusts(1000, 1001))
	assert.False(t, trusts(0, 1000))

	address := serve(t, func(context.Context, Request, func(Reply)) (Reply, error) {
		t.Error("a stranger's request was run")
		return Reply{}, nil
	}, func(uid uint32) bool { return uid != uint32(os.Geteuid()) })
	_, err := Do(address, Request{Op: Stop}, nil)
	assert.ErrorContains(t, err, "only the mount's owner or root")
}

func TestForeignAddressesAreRefused(t *testing.T) {
	_, err := Start(Address(t.TempDir()+"/socket"), Request{Op: Status})
	assert.ErrorContains(t, err, "not the address of a hybridfs daemon")
}

func TestBadRequestsNameTheCause(t *testing.T) {
	for line, want := range map[string]string{
		`{"op":"dance"}`:              `"dance"`,
		`{"op":"warm"}`:               "names no file",
		`{"op":"warm-names"}`:         "names no file",
		`{"op":"refresh"}`:            "names no file",
		`{"op":"watch","duration":1}`: "1ns is not between",
		`[`:                           "bad request",
		strings.Repeat(" ", 1<<20):    "buffer full",
	} {
		_, err := readRequest(strings.NewReader(line + "\n"))
		assert.ErrorContains(t, err, want)
	}
}

func FuzzRequest(f *testing.F) {
	for _, req := range []Request{{Op: Status}, {Op: Pin, Node: 9}, {Op: Watch, Duration: time.Second}} {
		line, _ := json.Marshal(req)
		f.Add(append(line, '\n'))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		req, err := readRequest(bytes.NewReader(data))
		if err != nil {
			return
		}
		line, err := json.Marshal(req)
		require.NoError(t, err)
		again, err := readRequest(bytes.NewReader(append(line, '\n')))
		require.NoError(t, err)
		require.Equal(t, req, again)
	})
}

func FuzzReplies(f *testing.F) {
	f.Add([]byte(`{"left":5}` + "\n" + `{"final":true,"error":"x"}` + "\n"))
	f.Add([]byte(`{"stats":{"channels":[{}],"read_latency":{"buckets":[1]}},"data":"AA=="}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		replies := newReplyReader(bytes.NewReader(data))
		for range bytes.Count(data, []byte{'\n'}) + 2 {
			reply, err := replies.next()
			if err != nil {
				return
			}
			require.Empty(t, reply.Error, "an error was taken for success")
		}
		t.Fatal("more replies than lines")
	})
}
