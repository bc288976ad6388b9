package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/hybridfs/hybridfs/internal/daemon"
)

func newCheckCommand() *cobra.Command {
	var cacheDir string
	cmd := &cobra.Command{
		Use:   "check --cache DIR",
		Short: "Verify an unmounted cache",
		Long: `Verify every record and block of an unmounted cache, and list its dirty files.
It changes nothing, and exits with 1 if it finds damage.`,
		DisableFlagsInUseLine: true,
		Args:                  operands(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cacheDir == "" {
				return usageErrorf("missing --cache DIR")
			}
			found, err := daemon.Check(cacheDir)
			if err != nil {
				return err
			}
			printInspection(cmd.OutOrStdout(), found)
			if err := damage(found); err != nil {
				return fmt.Errorf("%w; 'hybridfs recover' writes back what is intact", err)
			}
			say(cmd.OutOrStdout(), "The cache is sound.")
			return nil
		},
	}
	parsedFlag(cmd.Flags(), &cacheDir, parsePath, "cache", "DIR", "", "the cache directory")
	return cmd
}

func damage(found daemon.Inspection) error {
	if len(found.Problems) == 0 {
		return nil
	}
	return fmt.Errorf("the cache is damaged: %s, first: %s", plural(uint64(len(found.Problems)), "problem", "problems"), found.Problems[0])
}

func printInspection(out io.Writer, found daemon.Inspection) {
	t := table{out}
	t.row("Directory", "%s", found.BackingPath)
	t.row("Cached", "%s", size(found.CachedBytes))
	t.row("Dirty", "%s in %s", size(found.DirtyBytes), plural(uint64(len(found.Dirty)), "file", "files"))
	for _, f := range found.Dirty {
		t.row("", "%8s of %8s  %s", size(min(f.DirtyBytes, f.Size)), size(f.Size), f.Path)
	}
	t.list("Set aside", found.SetAside)
	t.list("Damage", found.Problems)
}
