package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/hybridfs/hybridfs/internal/control"
	"github.com/hybridfs/hybridfs/internal/daemon/cachedir"
	"github.com/hybridfs/hybridfs/internal/daemon/resolve"
	"github.com/hybridfs/hybridfs/internal/volume"
)

func newResolveCommand() *cobra.Command {
	var ours, theirs, noBackup bool
	cmd := &cobra.Command{
		Use:   "resolve --ours|--theirs PATH",
		Short: "Settle a conflict",
		Long: `Settle one of the conflicts that 'hybridfs conflicts' lists. PATH is the file's
path in the mount, even if the file is gone. If a file has several copies, give
the path of one copy instead.

--theirs keeps what backing has, and deletes our version for good. It also
acknowledges writes that backing has lost, so that fsync succeeds again.

--ours writes our version through the mount, syncs it on backing, and then
deletes the copy. A whole copy replaces the file's content, or makes the file
again with its owner, mode and folders. Of a partial copy, the real ranges are
laid over the file as it is now, which also takes our size: the result is a
blend of both versions. That is refused if the file is gone, or too short to
fill the gaps. What the file held before goes to displaced/ in the cache
directory, and stays until you delete it. If --ours is cut short, run it again.

Only the mount's owner or root may run it. It follows no symbolic link inside
the mount.`,
		Example: `  hybridfs resolve --ours /srv/fast/notes.txt
  hybridfs resolve --theirs /ssd/cache/set-aside/notes.txt.1`,
		DisableFlagsInUseLine: true,
		Args:                  operands("PATH"),
		RunE: func(cmd *cobra.Command, args []string) error {
			switch {
			case ours == theirs:
				return usageErrorf("give either --ours or --theirs")
			case noBackup && theirs:
				return usageErrorf("--no-backup goes only with --ours")
			case args[0] == "":
				return usageErrorf("PATH is empty")
			}
			chosen, err := chooseConflict(args[0], ours)
			switch {
			case err != nil:
				return err
			case theirs:
				return chosen.keepTheirs(cmd.OutOrStdout())
			}
			return chosen.keepOurs(cmd.OutOrStdout(), newProgress(cmd.ErrOrStderr()), !noBackup)
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.BoolVar(&ours, "ours", false, "put our version in place")
	f.BoolVar(&theirs, "theirs", false, "keep what backing has, and delete our version")
	f.BoolVar(&noBackup, "no-backup", false, "with --ours, do not keep what is overwritten")
	return cmd
}

// choice is the conflicts that a PATH names, which are at least one.
type choice struct {
	all    *conflicts
	path   string // in the mount
	copies []*cachedir.Copy
	held   []control.Held
}

func chooseConflict(path string, needMount bool) (*choice, error) {
	m, resolved, err := locate(path)
	if err != nil {
		return nil, err
	}
	if m == nil {
		return chooseCopy(path, resolved, needMount)
	}
	all, err := conflictsOf(m)
	if err != nil {
		return nil, err
	}
	inMount, err := filepath.Rel(m.Point, resolved)
	if err != nil {
		return nil, err
	}
	c := &choice{all, inMount, all.copiesOf(inMount), all.heldOf(inMount)}
	if len(c.copies)+len(c.held) == 0 {
		return nil, fmt.Errorf("%s has no conflict; see: hybridfs conflicts %s", path, shellWord(m.Point))
	}
	return c, nil
}

func chooseCopy(path, resolved string, needMount bool) (*choice, error) {
	cacheDir, ok := cachedir.Holding(resolved)
	if !ok {
		return nil, fmt.Errorf("%s is neither in a hybridfs mount nor a copy in a cache of yours; 'hybridfs conflicts' shows the paths", path)
	}
	find := conflictsInCache
	if needMount {
		find = conflictsOfMountedCache
	}
	all, err := find(cacheDir)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(all.copies, func(ours *cachedir.Copy) bool { return ours.File == resolved })
	if i < 0 {
		return nil, fmt.Errorf("there is no copy %s; see: hybridfs conflicts --cache %s", path, shellWord(cacheDir))
	}
	inMount := all.copies[i].Path
	return &choice{all, inMount, all.copies[i : i+1], all.heldOf(inMount)}, nil
}

func (c *choice) file() string { return filepath.Join(c.all.point, c.path) }

func (c *choice) onlyCopy() (*cachedir.Copy, error) {
	if len(c.copies) > 1 {
		return nil, fmt.Errorf("%s has %d copies; give the path of one, such as %s ('hybridfs conflicts' lists them)",
			c.file(), len(c.copies), shellWord(c.copies[0].File))
	}
	return c.copies[0], nil
}

// keepTheirs settles one thing at a time, so that acknowledging a loss never costs a copy.
func (c *choice) keepTheirs(out io.Writer) error {
	if c.all.point != "" {
		defer resolve.Refresh(c.all.point, c.path)
	}
	if len(c.held) > 0 {
		if _, err := control.Do(c.all.address, control.Request{Op: control.AcceptBacking, Path: []byte(c.path)}, nil); err != nil {
			return fmt.Errorf("cannot resolve %s: %w", c.file(), err)
		}
		say(out, "%s stays as backing has it.", c.file())
		if len(c.copies) > 0 {
			say(out, "It still has %s set aside.", plural(uint64(len(c.copies)), "copy", "copies"))
		}
		return nil
	}
	ours, err := c.onlyCopy()
	if err != nil {
		return err
	}
	content, err := ours.Take()
	if err != nil {
		return err
	}
	defer content.Close()
	if err := ours.Remove(); err != nil {
		return err
	}
	say(out, "Deleted our copy %s. %s stays as it is.", ours.File, c.file())
	return nil
}

func (c *choice) keepOurs(out io.Writer, bar *progress, backup bool) error {
	if len(c.held) > 0 {
		h := c.held[0]
		if volume.Reason(h.Reason) == volume.ReasonLost {
			return fmt.Errorf("backing lost writes to %s, of which there is no copy; write them again, or acknowledge the loss with --theirs", c.file())
		}
		return fmt.Errorf("our version of %s has no copy yet (%s); make room in %s, and run this again once 'hybridfs conflicts' shows the copy",
			c.file(), h.Error, c.all.cacheDir)
	}
	ours, err := c.onlyCopy()
	if err != nil {
		return err
	}
	if err := checkPlaceable(ours); err != nil {
		return err
	}
	content, err := ours.Take()
	if err != nil {
		return err
	}
	defer content.Close()
	if err := ours.Measure(); err != nil {
		return err
	}
	cachedir.Aside(c.all.cacheDir).Sweep() // a run that was cut short may have left a large draft
	job := resolve.Job{
		Point: c.all.point, Version: ours.Version, Content: content, Flush: flushOpenFile,
		Progress: func(done, total int64) { bar.show("Copying", done, total) },
		Displaced: func(savedAs string) {
			bar.clear()
			say(out, "What the file held is kept in %s, until you delete it.", savedAs)
		},
	}
	if backup {
		job.Displace = cachedir.Displaced(c.all.cacheDir).Create
	}
	outcome, err := job.Run()
	bar.clear()
	if err != nil {
		return fmt.Errorf("cannot put our version of %s in place: %w; %s", c.file(), err, wayOut(err, ours))
	}
	c.printOutcome(out, ours, outcome)
	return ours.Remove()
}

// checkPlaceable refuses the copies without a description that are likely to do harm.
func checkPlaceable(ours *cachedir.Copy) error {
	switch {
	case ours.Evidence != cachedir.Undescribed:
	case ours.Size == 0:
		return fmt.Errorf("%s is empty and has no description, so it is probably a copy that failed; delete it with --theirs", ours.File)
	case numbered.MatchString(ours.Path):
		return fmt.Errorf("%s has no description, and its number may or may not be part of the file's name; take what you need from it by hand", ours.File)
	}
	return nil
}

func wayOut(err error, ours *cachedir.Copy) string {
	if _, incomplete := errors.AsType[*resolve.IncompleteError](err); incomplete {
		return "restore the file and run this again, or take the real ranges from " + ours.File
	}
	if errors.Is(err, resolve.ErrNoBackup) {
		return "make room, or do without it with --no-backup"
	}
	if errors.Is(err, os.ErrPermission) {
		return "make the file and its folder writable, and run this again"
	}
	return "the copy stays, so you can run this again"
}

func (c *choice) printOutcome(out io.Writer, ours *cachedir.Copy, outcome resolve.Outcome) {
	switch {
	case outcome.Created:
		say(out, "Made %s again from our version.", c.file())
	case ours.MissingBytes() == 0:
		say(out, "%s now holds our version.", c.file())
	default:
		say(out, "Our copy was partial, so %s is now a blend: %s and its size are ours, and the other %s are what it held. Check it.",
			c.file(), rangesText(ours.Real, shownRanges), size(ours.MissingBytes()))
	}
	if outcome.OwnerLost {
		say(out, "Its old owner and mode could not be restored in full. Check them.")
	}
	if doubt := doubtAbout(ours); doubt != "" {
		say(out, "Caution: %s.", doubt)
	}
}

func flushOpenFile(file *os.File) error {
	t, err := tryTarget("/proc/self/fd/" + strconv.Itoa(int(file.Fd())))
	if err != nil {
		return err
	}
	defer t.close()
	_, err = control.Do(t.address, control.Request{Op: control.Flush, Node: t.node}, nil)
	return err
}
