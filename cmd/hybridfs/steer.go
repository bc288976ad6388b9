package main

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/hybridfs/hybridfs/internal/control"
)

// newSteerCommands returns the commands that act on a file or a tree.
func newSteerCommands() []*cobra.Command {
	return []*cobra.Command{
		newSteerCommand("flush", flushing.run, "Write a file's or a tree's dirty data to backing",
			`Write the dirty data of a file or a tree to backing and sync it there. That
includes what programs have written to files that they still hold open.`),
		newWarmCommand(),
		newSteerCommand("evict", evicting.run, "Drop a file or a tree from the cache",
			`Drop a file or a tree from the cache and from the kernel's page cache. Dirty
data is written back first.`),
		newSteerCommand("pin", pinning.run, "Keep a file or a tree in the cache",
			`Read a file or a tree into the cache and keep it there, across remounts, until
unpin. Pinning more than fits is refused.`),
		newSteerCommand("unpin", unpinning.run, "Let the policy evict a file or a tree again",
			`Undo pin. The data stays cached until the policy evicts it.`),
		newSteerCommand("refresh", refresh, "Compare a file or a tree with backing now",
			`Compare a file or a tree with backing now, so that the mount shows what was
added, removed or changed there directly. An exclusive mount does not look for
such changes by itself. For a PATH that the mount does not show yet, the nearest
directory above it is refreshed.`),
	}
}

func newWarmCommand() *cobra.Command {
	var metadata bool
	warm := func(path string, bar *progress) error {
		if metadata {
			return warmingNames.run(path, bar)
		}
		return warming.run(path, bar)
	}
	cmd := newSteerCommand("warm [--metadata]", warm, "Read a file or a tree into the cache",
		`Read a file or a tree into the cache, with its names and attributes, whatever
the policy would admit. The policy may evict it later; pin keeps it.`)
	cmd.Flags().SortFlags = false
	cmd.Flags().BoolVar(&metadata, "metadata", false, "cache names and attributes, but no data")
	return cmd
}

func newSteerCommand(use string, run func(path string, bar *progress) error, short, long string) *cobra.Command {
	return &cobra.Command{
		Use:                   use + " PATH...",
		DisableFlagsInUseLine: true,
		Short:                 short,
		Long:                  long + "\n\nIt returns when it is done. Only the mount's owner or root may run it.",
		Args: func(cmd *cobra.Command, args []string) error {
			return operands("PATH")(cmd, args[:min(len(args), 1)])
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			for _, path := range args {
				if err := run(path, newProgress(cmd.ErrOrStderr())); err != nil {
					return err
				}
			}
			return nil
		},
	}
}

// steering is a request on a file or a tree.
type steering struct {
	op          control.Op
	verb, doing string
	// show draws a reply. It is nil where the daemon reports no amounts.
	show func(bar *progress, doing string, r control.Reply)
}

var (
	flushing     = steering{control.Flush, "flush", "Writing back", showLeft}
	warming      = steering{control.Warm, "warm", "Warming", showDone}
	warmingNames = steering{control.WarmNames, "warm", "Warming", showEntries}
	evicting     = steering{control.Evict, "evict", "Evicting", nil}
	pinning      = steering{control.Pin, "pin", "Pinning", nil}
	unpinning    = steering{control.Unpin, "unpin", "Unpinning", nil}
	refreshing   = steering{control.Refresh, "refresh", "Refreshing", nil}
)

func showLeft(bar *progress, doing string, r control.Reply) { bar.remaining(doing, r.Left) }
func showDone(bar *progress, doing string, r control.Reply) { bar.show(doing, r.Done, r.Done+r.Left) }

func showEntries(bar *progress, doing string, r control.Reply) {
	bar.tally(doing, plural(uint64(r.Done), "entry", "entries"))
}

func (s steering) run(path string, bar *progress) error {
	t, err := openTarget(path)
	if err != nil {
		return err
	}
	defer t.close()
	return s.on(t, bar)
}

func (s steering) on(t *target, bar *progress) error {
	defer bar.clear()
	var show func(control.Reply)
	if s.show != nil {
		show = func(r control.Reply) { s.show(bar, s.doing, r) }
	} else {
		defer bar.keepDrawing(func() { bar.show(s.doing, 0, 0) })()
	}
	if _, err := control.Do(t.address, control.Request{Op: s.op, Node: t.node}, show); err != nil {
		return fmt.Errorf("cannot %s %s: %w", s.verb, t.path, err)
	}
	return nil
}

// refresh also finds a path that is new in backing, which the mount knows not to exist.
func refresh(path string, bar *progress) error {
	t, err := openTarget(path)
	if err == nil {
		defer t.close()
		return refreshing.on(t, bar)
	}
	above := nearestAbove(path, err)
	if above == nil {
		return err
	}
	defer above.close()
	if err := refreshing.on(above, bar); err != nil {
		return err
	}
	_, err = daemonAt(path) // which fails if backing lacks it too
	return err
}

// nearestAbove opens the nearest directory above a path that failed to open, if it is missing from a mount.
func nearestAbove(path string, err error) (above *target) {
	for path = filepath.Clean(path); errors.Is(err, fs.ErrNotExist) && path != filepath.Dir(path); {
		path = filepath.Dir(path)
		above, err = openTarget(path)
	}
	return above
}
