package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"syscall"

	"golang.org/x/sys/unix"
)

// A daemon is this program run again, in a session of its own. Until it is
// ready it has our standard error, and its exit status becomes ours. It says
// that it is ready with one byte on a pipe.
const (
	daemonVariable = "_HYBRIDFS_DAEMON"
	readyFD        = 3
)

func daemonize() error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	ready, readyEnd, err := os.Pipe()
	if err != nil {
		return err
	}
	defer ready.Close()
	child := &exec.Cmd{
		Path:        self,
		Args:        os.Args,
		Env:         append(os.Environ(), daemonVariable+"=1"),
		Stderr:      os.Stderr,
		ExtraFiles:  []*os.File{readyEnd},
		SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, stopSignals...)
	defer signal.Stop(signals)
	err = child.Start()
	readyEnd.Close()
	if err != nil {
		return fmt.Errorf("cannot start the daemon: %w", err)
	}
	isReady := make(chan bool)
	go func() {
		n, _ := ready.Read(make([]byte, 1))
		isReady <- n == 1
	}()
	select {
	case ok := <-isReady:
		if ok {
			return nil
		}
	case <-signals:
		_ = child.Process.Signal(syscall.SIGTERM)
	}
	_ = child.Wait()
	switch status := child.ProcessState.ExitCode(); {
	case status > 0:
		return reported(status)
	case status == 0:
		return errors.New("interrupted; nothing is mounted")
	}
	return fmt.Errorf("the daemon died before it had mounted (%v)", child.ProcessState)
}

// parent is the mount command that waits for this daemon.
type parent struct{ pipe *os.File }

func inheritedParent() (parent, bool) {
	if os.Getenv(daemonVariable) == "" {
		return parent{}, false
	}
	unix.CloseOnExec(readyFD)
	return parent{os.NewFile(readyFD, "ready")}, true
}

// ready first lets go of standard error, whose reader may be waiting for its end.
func (p parent) ready() {
	_ = unix.Dup3(unix.Stdout, unix.Stderr, 0) // which is /dev/null
	_, _ = p.pipe.Write([]byte{1})
	p.pipe.Close()
}

func (parent) draining(int64) {}
