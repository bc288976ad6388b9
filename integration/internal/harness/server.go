package harness

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

// Server is a helper process that obeys commands, one a line, and answers each with a line.
type Server struct {
	t       *testing.T
	process *os.Process
	orders  io.Writer
	answers *bufio.Reader
}

// StartServer runs a role that calls Serve, until the test ends.
func StartServer(t *testing.T, role string, args ...string) *Server {
	t.Helper()
	cmd := Helper(role, args...)
	cmd.Stderr = os.Stderr
	orders, err := cmd.StdinPipe()
	require.NoError(t, err)
	answers, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() {
		orders.Close()
		defer time.AfterFunc(Patience(), func() { _ = cmd.Process.Kill() }).Stop()
		require.NoError(t, cmd.Wait(), role)
	})
	s := &Server{t, cmd.Process, orders, bufio.NewReader(answers)}
	s.answer()
	return s
}

// Freeze stops the process until thaw is called, or the test ends. It cannot be asked meanwhile.
func (s *Server) Freeze() (thaw func()) {
	s.t.Helper()
	thaw = func() { _ = s.process.Signal(syscall.SIGCONT) }
	s.t.Cleanup(thaw)
	require.NoError(s.t, s.process.Signal(syscall.SIGSTOP))
	// The kernel reports the stop once every thread has taken part.
	var err error = unix.EINTR
	for errors.Is(err, unix.EINTR) {
		err = unix.Waitid(unix.P_PID, s.process.Pid, new(unix.Siginfo), unix.WSTOPPED, nil)
	}
	require.NoError(s.t, err)
	return thaw
}

// Ask gives a command and waits for the answer.
func (s *Server) Ask(words ...string) string {
	s.t.Helper()
	_, err := fmt.Fprintln(s.orders, strings.Join(words, " "))
	require.NoError(s.t, err)
	return s.answer()
}

func (s *Server) answer() string {
	s.t.Helper()
	line, err := s.answers.ReadString('\n')
	require.NoError(s.t, err, "the helper process ended")
	return strings.TrimSpace(line)
}

// Serve is the helper's side: it reports that it is ready, and obeys until its input ends.
func Serve(obey func(words []string) (answer string, err error)) error {
	fmt.Println("ready")
	for orders := bufio.NewScanner(os.Stdin); orders.Scan(); {
		answer, err := obey(strings.Fields(orders.Text()))
		if err != nil {
			return err
		}
		fmt.Println(answer)
	}
	return nil
}
