package main

import (
	"context"
	"io"
	"log/slog"
	"slices"

	"github.com/spf13/cobra"

	"github.com/hybridfs/hybridfs/internal/daemon"
	"github.com/hybridfs/hybridfs/policy"
)

func newRecoverCommand() *cobra.Command {
	var cacheDir, to string
	var list, discard, adopt bool
	cmd := &cobra.Command{
		Use:   "recover --cache DIR [--list|--to DIR|--discard] [[--adopt] BACKING]",
		Short: "Write back what a crash left, without mounting",
		Long: `List the dirty files of an unmounted cache and write them to BACKING. A mount
does the same by itself. A file that someone else has changed meanwhile is not
overwritten: our version goes to set-aside/ in the cache directory, where
'hybridfs conflicts' lists it.

A cache refuses any directory but the one that it was made for. --adopt is your
word that BACKING is a copy of that one, such as a new disk or a restored
snapshot. Files are then found by path. One whose size and mtime are as the
cache last saw them takes its dirty data; for any other, our version is set
aside. From then on the cache belongs to BACKING, and its clean data and pins
start afresh. --adopt also overrides the refusal to mount when a nested file
system that holds dirty files is absent, or when no dirty file is recognised.

If BACKING is gone for good, --to saves the dirty data elsewhere. The parts of
a file that only BACKING had are holes in the copy. For each copy with such
holes, the output lists the ranges that are real.`,
		Example: `  hybridfs recover --cache /ssd/cache /mnt/nas/data
  hybridfs recover --cache /ssd/cache --adopt /mnt/new-disk/data
  hybridfs recover --cache /ssd/cache --to ~/rescued`,
		DisableFlagsInUseLine: true,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 && (list || discard || to != "") {
				return nil
			}
			return operands("BACKING")(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			out := cmd.OutOrStdout()
			switch {
			case cacheDir == "":
				return usageErrorf("missing --cache DIR")
			case list:
				found, err := daemon.Check(cacheDir)
				if err == nil {
					printInspection(out, found)
				}
				return err
			case to != "":
				return salvage(out, cacheDir, to)
			case discard:
				found, err := daemon.Discard(cacheDir)
				if err == nil {
					printInspection(out, found)
					say(out, "The cache is deleted, with its dirty data.")
				}
				return err
			}
			return writeBack(cmd.Context(), out, cmd.ErrOrStderr(), daemon.Config{CacheDir: cacheDir, Backing: args[0], Adopt: adopt})
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	parsedFlag(f, &cacheDir, parsePath, "cache", "DIR", "", "the cache directory")
	f.BoolVar(&list, "list", false, "only list what is dirty or set aside")
	parsedFlag(f, &to, parsePath, "to", "DIR", "", "copy the dirty data to files below DIR, and leave the cache as it is")
	f.BoolVar(&discard, "discard", false, "delete the cache, and lose its dirty data")
	f.BoolVar(&adopt, "adopt", false, "take BACKING for a copy of the directory that the cache was made for")
	cmd.MarkFlagsMutuallyExclusive("list", "to", "discard", "adopt")
	return cmd
}

func salvage(out io.Writer, cacheDir, to string) error {
	found, copies, err := daemon.Salvage(cacheDir, to)
	if err == nil {
		printInspection(out, found)
	}
	t := table{out}
	for _, c := range copies {
		if c.MissingBytes() == 0 {
			t.row("Whole", "%s", c.File)
			continue
		}
		t.row("Incomplete", "%8s of holes where only backing had the data: %s", size(c.MissingBytes()), c.Path)
		t.row("", "real in %s: %s", c.File, rangesText(c.Real, len(c.Real)))
	}
	if err != nil {
		return err
	}
	say(out, "Copied %s to %s. The cache is as it was.", plural(uint64(len(found.Dirty)), "file", "files"), to)
	return damage(found)
}

func writeBack(ctx context.Context, out, stderr io.Writer, cfg daemon.Config) error {
	spec, err := policy.Parse(defaultPolicy)
	if err != nil {
		return err
	}
	bar := newProgress(stderr)
	cfg.Logger, cfg.Waiting, cfg.Cache.Policy, cfg.Dedicated = newLogger(bar, slog.LevelWarn), waitNotice(bar), spec, true
	var before daemon.Inspection
	setAside, err := daemon.Recover(ctx, cfg, func(found daemon.Inspection) {
		bar.clear()
		before = found
		printInspection(out, found)
	}, func(left int64) { bar.remaining("Writing back", left) })
	bar.clear()
	setAside = slices.DeleteFunc(setAside, func(path string) bool { return slices.Contains(before.SetAside, path) })
	table{out}.list("Set aside", setAside)
	switch {
	case err != nil:
		return err
	case len(setAside) > 0:
		say(out, "Backing has everything but what was set aside, where it had changed meanwhile.")
		say(out, "Next: hybridfs conflicts --cache %s", shellWord(cfg.CacheDir))
	case len(before.Problems) > 0:
		say(out, "Backing has everything that was intact.")
	default:
		say(out, "Backing has everything.")
	}
	return nil
}
