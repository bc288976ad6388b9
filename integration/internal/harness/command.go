package harness

import (
	"bytes"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// Patience bounds every wait. It only tells a hang from progress, so it is far
// above what a loaded machine needs.
func Patience() time.Duration { return Scale(2*time.Minute, 30*time.Minute) }

// Result is how a command ended.
type Result struct {
	Stdout, Stderr string
	Code           int
}

// Try runs a command to its end, whatever its exit status.
func Try(t *testing.T, cmd *exec.Cmd) Result {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	cmd.WaitDelay = 10 * time.Second
	require.NoError(t, cmd.Start())
	timer := time.AfterFunc(Patience(), func() { _ = cmd.Process.Signal(syscall.SIGKILL) })
	err := cmd.Wait()
	require.True(t, timer.Stop(), "%v hung\n%s", cmd.Args, &stderr)
	require.NotErrorIs(t, err, exec.ErrWaitDelay, "%v left a process that holds its output open", cmd.Args)
	return Result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// Must runs a command that has to succeed, and returns its output.
func Must(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	result := Try(t, cmd)
	require.Zero(t, result.Code, "%q\n%s%s", cmd.Args, result.Stdout, result.Stderr)
	return result.Stdout
}

// Run is Must for a program and its arguments.
func Run(t *testing.T, program string, args ...string) string {
	t.Helper()
	return Must(t, exec.Command(program, args...))
}

// Await polls until done returns true.
func Await(t *testing.T, what string, done func() bool) {
	t.Helper()
	deadline := time.Now().Add(Patience())
	for pause := time.Millisecond; !done(); pause = min(2*pause, 50*time.Millisecond) {
		require.False(t, time.Now().After(deadline), "gave up waiting for %s", what)
		time.Sleep(pause)
	}
}
