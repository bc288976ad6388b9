package main

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/hybridfs/hybridfs/internal/control"
	"github.com/hybridfs/hybridfs/internal/control/stats"
	"github.com/hybridfs/hybridfs/internal/kernel/mounttab"
)

// hangPatience is how long a wait may last before a missing backing is taken for its cause.
const hangPatience = time.Second

func newUmountCommand() *cobra.Command {
	var lazy, force bool
	cmd := &cobra.Command{
		Use:     "umount [flags] MOUNTPOINT",
		Aliases: []string{"unmount"},
		Short:   "Unmount, and wait until everything is written back",
		Long: `Unmount, and return once everything is written back and the daemon is gone.
If backing does not take the data, umount says what is left and exits with 1;
that data stays in the cache. If backing hangs, umount says so and waits. Ctrl-C
ends the wait, and the daemon finishes by itself when backing answers. An
exclusive mount that owes backing nothing is unmounted without it.

It also clears a mount point whose daemon was killed.`,
		Args: operands("MOUNTPOINT"),
		RunE: func(cmd *cobra.Command, args []string) error {
			m, err := mountAt(args[0])
			switch {
			case err != nil:
				return err
			case lazy:
				return describeUnmount(m, m.Detach())
			case m.Dead():
				return clearDead(m, cmd.ErrOrStderr())
			}
			return unmount(m, force, cmd.ErrOrStderr())
		},
	}
	cmd.Flags().SortFlags = false
	cmd.Flags().BoolVarP(&force, "force", "f", false, "cut off programs that still use the mount, keeping what they have written")
	cmd.Flags().BoolVarP(&lazy, "lazy", "l", false, "return at once; the daemon drains when the last program has left")
	cmd.MarkFlagsMutuallyExclusive("force", "lazy")
	return cmd
}

func mountAt(path string) (*mounttab.Entry, error) {
	defer mounttab.StayInterruptible()()
	point, err := mounttab.Resolve(path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	m, err := mounttab.Holding(point)
	switch {
	case err != nil:
		return nil, err
	case m == nil:
		return nil, fmt.Errorf("%s is not a hybridfs mount", path)
	case m.Point != point:
		return nil, fmt.Errorf("%s is not a mount point; it lies in the mount at %s", path, m.Point)
	}
	return m, nil
}

func describeUnmount(m *mounttab.Entry, err error) error {
	switch {
	case errors.Is(err, mounttab.ErrBusy):
		return fmt.Errorf("cannot unmount %s: %w; close what 'fuser -vm' lists, or use --force", m.Point, err)
	case err != nil:
		return fmt.Errorf("cannot unmount %s: %w", m.Point, err)
	}
	return nil
}

func clearDead(m *mounttab.Entry, stderr io.Writer) error {
	if err := m.Detach(); err != nil {
		return describeUnmount(m, err)
	}
	say(stderr, "hybridfs: the daemon of %s had died; to write back what it left, mount again or run 'hybridfs recover'", m.Point)
	return nil
}

func unmount(m *mounttab.Entry, force bool, stderr io.Writer) error {
	address, err := daemonAt(m.Point)
	if err != nil {
		return err
	}
	// Be heard before the unmount, or the daemon could be gone with its outcome untold.
	call, err := control.Start(address, control.Request{Op: control.Await})
	if err != nil {
		return err
	}
	defer call.Close()
	first, err := call.Next()
	if err != nil {
		return err
	}
	places, err := mounttab.Of(m.Device)
	if err != nil {
		return err
	}
	if force {
		err = m.Detach()
	} else {
		err = m.Unmount()
	}
	if err != nil {
		return describeUnmount(m, err)
	}
	bar := newProgress(stderr)
	defer bar.clear()
	writingBack := func(r control.Reply) { bar.remaining("Writing back", r.Left) }
	if other := otherPlace(m, places); other != "" && !force {
		say(stderr, "hybridfs: it is still mounted at %s, so the daemon stays", other)
		_, err := control.Do(address, control.Request{Op: control.Flush, Node: rootNode}, writingBack)
		return err
	}
	// Another mount namespace may hold a copy, which would keep the daemon for ever.
	// The request fails if the daemon has gone already.
	_, _ = control.Do(address, control.Request{Op: control.Stop}, nil)
	began, explained := time.Now(), false
	last, err := call.Finish(func(r control.Reply) {
		if !explained && r.Stats != nil && r.Stats.BackingState == stats.BackingHung && time.Since(began) > hangPatience {
			explained = true
			say(bar, "hybridfs: %s is unmounted, but backing is hung; the daemon finishes when it answers, and Ctrl-C ends only this wait", m.Point)
		}
		writingBack(r)
	})
	if !first.Stays() {
		awaitExit(call, last, bar)
	}
	if errors.Is(err, control.ErrGone) {
		return fmt.Errorf("%w; to write back what it left, mount again or run 'hybridfs recover'", err)
	}
	return err
}

// awaitExit does not wait for a missing backing. If that is a FUSE mount itself, the
// kernel keeps a process that has exited for as long as one of its calls is unanswered.
func awaitExit(call *control.Call, last control.Reply, stderr io.Writer) {
	var limit time.Duration
	if last.Stats != nil && last.Stats.BackingState.Missing() {
		limit = hangPatience
	}
	if call.AwaitExit(limit) {
		say(stderr, "hybridfs: the daemon has finished and released its cache, but process %d stays until backing answers", call.PID)
	}
}

// otherPlace returns a bind mount of m that is still there.
func otherPlace(m *mounttab.Entry, before []mounttab.Entry) string {
	if len(before) < 2 {
		return ""
	}
	now, _ := mounttab.Of(m.Device)
	for _, e := range now {
		if e.Backing == m.Backing {
			return e.Point
		}
	}
	return ""
}
