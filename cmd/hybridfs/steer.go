package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/hybridfs/hybridfs/internal/control"
)

// newSteerCommands returns the commands that act on a file or a tree.
func newSteerCommands() []*cobra.Command {
	return []*cobra.Command{
		newSteerCommand(control.Flush, "Writing back", "Write a file's or a tree's dirty data to backing",
			`Write the dirty data of a file or a tree to backing and sync it there. That
includes what programs have written to files that they still hold open.`),
		newSteerCommand(control.Warm, "Warming", "Read a file or a tree into the cache",
			`Read a file or a tree into the cache, whatever the policy would admit. The
policy may evict it later; pin keeps it.`),
		newSteerCommand(control.Evict, "Evicting", "Drop a file or a tree from the cache",
			`Drop a file or a tree from the cache and from the kernel's page cache. Dirty
data is written back first.`),
		newSteerCommand(control.Pin, "Pinning", "Keep a file or a tree in the cache",
			`Read a file or a tree into the cache and keep it there, across remounts, until
unpin. Pinning more than fits is refused.`),
		newSteerCommand(control.Unpin, "Unpinning", "Let the policy evict a file or a tree again",
			`Undo pin. The data stays cached until the policy evicts it.`),
	}
}

func newSteerCommand(op control.Op, doing, short, long string) *cobra.Command {
	return &cobra.Command{
		Use:                   string(op) + " PATH...",
		DisableFlagsInUseLine: true,
		Short:                 short,
		Long:                  long + "\n\nIt returns when it is done. Only the mount's owner or root may run it.",
		Args: func(cmd *cobra.Command, args []string) error {
			return operands("PATH")(cmd, args[:min(len(args), 1)])
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			for _, path := range args {
				if err := steer(op, path, doing, newProgress(cmd.ErrOrStderr())); err != nil {
					return err
				}
			}
			return nil
		},
	}
}

func steer(op control.Op, path, doing string, bar *progress) error {
	t, err := openTarget(path)
	if err != nil {
		return err
	}
	defer t.close()
	defer bar.clear()
	if op != control.Warm && op != control.Flush {
		// The daemon reports no amounts for these, and pin can take as long as warm.
		defer bar.keepDrawing(func() { bar.show(doing, 0, 0) })()
	}
	_, err = control.Do(t.address, control.Request{Op: op, Node: t.node}, func(r control.Reply) {
		if op == control.Warm {
			bar.show(doing, r.Done, r.Done+r.Left)
		} else {
			bar.remaining(doing, r.Left)
		}
	})
	if err != nil {
		return fmt.Errorf("cannot %s %s: %w", op, path, err)
	}
	return nil
}
