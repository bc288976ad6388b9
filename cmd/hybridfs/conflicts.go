package main

import (
	"encoding/json"
	"fmt"
	"io"
	"path/filepath"
	"regexp"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/hybridfs/hybridfs/internal/base/escape"
	"github.com/hybridfs/hybridfs/internal/base/span"
	"github.com/hybridfs/hybridfs/internal/control"
	"github.com/hybridfs/hybridfs/internal/daemon/cachedir"
	"github.com/hybridfs/hybridfs/internal/volume"
)

// shownRanges is how many of a copy's ranges the text has. The JSON has all.
const shownRanges = 8

func newConflictsCommand() *cobra.Command {
	var cacheDir string
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "conflicts [--json] MOUNTPOINT | --cache DIR",
		Short: "List what was set aside, and why",
		Long: `List our versions of files that someone else changed in backing: why each was
set aside, which of its bytes are real, and how to settle it. A mount also lists
what has no copy: a version for which there was no room, and writes that backing
has lost.

Only the mount's owner or root may run it. Conflicts do not change the exit
status.`,
		Example: `  hybridfs conflicts /srv/fast
  hybridfs conflicts --json --cache /ssd/cache`,
		DisableFlagsInUseLine: true,
		Args: func(cmd *cobra.Command, args []string) error {
			if cacheDir != "" {
				return operands()(cmd, args)
			}
			return operands("MOUNTPOINT")(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			var c *conflicts
			if cacheDir != "" {
				c, err = conflictsInCache(cacheDir)
			} else {
				c, err = conflictsAt(args[0])
			}
			if err != nil {
				return err
			}
			for _, ours := range c.copies {
				if err := ours.Measure(); err != nil {
					return err
				}
			}
			if asJSON {
				return json.NewEncoder(cmd.OutOrStdout()).Encode(c.report())
			}
			c.print(cmd.OutOrStdout())
			return nil
		},
	}
	cmd.Flags().SortFlags = false
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	parsedFlag(cmd.Flags(), &cacheDir, parsePath, "cache", "DIR", "", "list the copies in a cache directory, which need not be mounted")
	return cmd
}

func (c *conflicts) print(out io.Writer) {
	t := table{out}
	for _, ours := range c.copies {
		c.printCopy(t, ours)
		say(out, "")
	}
	for _, h := range c.held {
		file := filepath.Join(c.point, string(h.Path))
		t.row("File", "%s", file)
		t.row("Why", "%s", reasonText(volume.Reason(h.Reason)))
		if volume.Reason(h.Reason) == volume.ReasonLost {
			t.row("Our copy", "none: %s", h.Error)
			t.row("Next", "write the data again, or accept the file as it is:")
		} else {
			t.row("Our copy", "none yet, and our version stays in the cache: %s", h.Error)
			t.row("Next", "make room in %s for the copy, or give our version up:", c.cacheDir)
		}
		t.row("", "hybridfs resolve --theirs %s", shellWord(file))
		say(out, "")
	}
	if n := len(c.copies) + len(c.held); n > 0 {
		say(out, "%s.", plural(uint64(n), "conflict", "conflicts"))
	} else if c.point != "" {
		say(out, "No conflicts.")
	} else {
		say(out, "Nothing is set aside. 'hybridfs recover --list' shows what is still dirty.")
	}
}

func (c *conflicts) printCopy(t table, ours *cachedir.Copy) {
	file := filepath.Join(c.point, ours.Path)
	t.row("File", "%s", file)
	t.row("Why", "%s", reasonText(ours.Reason))
	t.row("Our copy", "%s (%s, set aside %s)", ours.File, size(ours.Size), ours.Time.Local().Format(time.DateTime))
	if doubt := doubtAbout(ours); doubt != "" {
		t.row("Caution", "%s", doubt)
	}
	keepOurs := "puts our version in its place"
	if ours.MissingBytes() == 0 {
		t.row("Real", "all of the copy")
	} else {
		keepOurs = "lays the real ranges over the file as it is now"
		t.row("Real", "only %s", rangesText(ours.Real, shownRanges))
		t.row("", "the other %s read as zeros; do not copy them over the file", size(ours.MissingBytes()))
	}
	if c.point == "" {
		keepOurs += ", once the cache is mounted"
	}
	if c.point == "" || len(c.copiesOf(ours.Path)) > 1 || len(c.heldOf(ours.Path)) > 0 {
		file = ours.File
	}
	t.row("Next", "hybridfs resolve --theirs %s  # deletes our copy", shellWord(file))
	if checkPlaceable(ours) == nil {
		t.row("or", "hybridfs resolve --ours %s  # %s", shellWord(file), keepOurs)
	}
}

func reasonText(reason volume.Reason) string {
	switch reason {
	case volume.ReasonChanged:
		return "someone else changed it in backing before our writes got there"
	case volume.ReasonGone:
		return "someone else removed, renamed or replaced it in backing before our writes got there"
	case volume.ReasonLost:
		return "backing lost writes that had bypassed the cache"
	}
	return string(reason)
}

func doubtAbout(ours *cachedir.Copy) string {
	switch ours.Evidence {
	case cachedir.Edited:
		return "the copy has changed since it was set aside, so no block of zeros counts as real"
	case cachedir.Undescribed:
		return "the copy has no description: its path is a guess, it may be cut off, and no block of zeros counts as real"
	}
	return ""
}

// rangesText gives the first and the last byte of at most limit ranges.
func rangesText(ranges span.Set, limit int) string {
	if len(ranges) == 0 {
		return "0 bytes"
	}
	var parts []string
	for _, r := range ranges[:min(len(ranges), limit)] {
		parts = append(parts, fmt.Sprintf("%d-%d", r.From, r.To-1))
	}
	text := "bytes " + strings.Join(parts, ", ")
	if more := len(ranges) - limit; more > 0 {
		text += " and " + plural(uint64(more), "more range", "more ranges")
	}
	return text
}

var plainWord = regexp.MustCompile(`^[\w@%+=:,./-]+$`)

// shellWord quotes a path so that it can be pasted into bash or zsh, and say leaves it as it is.
func shellWord(path string) string {
	switch {
	case plainWord.MatchString(path):
		return path
	case escape.Line(path) == path:
		return "'" + strings.ReplaceAll(path, "'", `'\''`) + "'"
	}
	return "$'" + escape.Line(strings.NewReplacer(`\`, `\\`, "'", `\'`).Replace(path)) + "'"
}

type conflictReport struct {
	CacheDir  string          `json:"cache_dir"`
	Conflicts []conflictEntry `json:"conflicts"`
}

type conflictEntry struct {
	Path       string        `json:"path"`
	PathBase64 []byte        `json:"path_base64,omitempty"`
	Reason     volume.Reason `json:"reason"`
	Held       bool          `json:"held"`
	Error      string        `json:"error,omitempty"`
	*CopyFields
}

// CopyFields are those of a conflict that has a copy. JSON can fill only an exported embedded pointer.
type CopyFields struct {
	Copy         string            `json:"copy"`
	CopyBase64   []byte            `json:"copy_base64,omitempty"`
	Time         time.Time         `json:"time"`
	Size         int64             `json:"size"`
	Real         []byteRange       `json:"real"`
	MissingBytes int64             `json:"missing_bytes"`
	Description  cachedir.Evidence `json:"description"`
	Owner        *ownerEntry       `json:"owner,omitempty"`
}

type byteRange struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

type ownerEntry struct {
	UID  uint32 `json:"uid"`
	GID  uint32 `json:"gid"`
	Mode string `json:"mode"`
}

func (c *conflicts) report() conflictReport {
	report := conflictReport{escape.UTF8(c.cacheDir), []conflictEntry{}}
	for _, ours := range c.copies {
		fields := &CopyFields{
			Copy: escape.UTF8(ours.File), CopyBase64: unlessUTF8(ours.File), Time: ours.Time, Size: ours.Size,
			Real: []byteRange{}, MissingBytes: ours.MissingBytes(), Description: ours.Evidence,
		}
		for _, r := range ours.Real {
			fields.Real = append(fields.Real, byteRange{r.From, r.To - r.From})
		}
		if o := ours.Owner; o != nil {
			fields.Owner = &ownerEntry{o.UID, o.GID, fmt.Sprintf("%04o", o.Mode)}
		}
		report.Conflicts = append(report.Conflicts, conflictEntry{
			Path: escape.UTF8(ours.Path), PathBase64: unlessUTF8(ours.Path), Reason: ours.Reason, CopyFields: fields,
		})
	}
	for _, h := range c.held {
		report.Conflicts = append(report.Conflicts, heldEntry(h))
	}
	return report
}

func heldEntry(h control.Held) conflictEntry {
	path := string(h.Path)
	return conflictEntry{Path: escape.UTF8(path), PathBase64: unlessUTF8(path), Reason: volume.Reason(h.Reason), Held: true, Error: h.Error}
}

// unlessUTF8 returns the bytes of a path that a JSON string cannot carry exactly.
func unlessUTF8(path string) []byte {
	if utf8.ValidString(path) {
		return nil
	}
	return []byte(path)
}
