package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/hybridfs/hybridfs/fs"
)

// optionList is -o. Each option takes effect where it stands among the flags.
type optionList struct {
	flags  *pflag.FlagSet
	kernel *fs.Flags
}

func (*optionList) String() string { return "" }
func (*optionList) Type() string   { return "LIST" }

func (l *optionList) Set(list string) error {
	options, err := splitOptions(list)
	if err != nil {
		return err
	}
	for _, option := range options {
		if err := l.apply(option); err != nil {
			return err
		}
	}
	return nil
}

// passiveOptions are for mount(8) and systemd, or describe what we do anyway.
var passiveOptions = []string{
	"defaults", "auto", "noauto", "nofail", "_netdev", "user", "users", "nouser", "owner", "group", "comment",
	"relatime", "nodiratime", "default_permissions",
}

func (l *optionList) apply(option string) error {
	k := l.kernel
	for _, s := range []struct {
		on, off string
		flag    *bool
	}{
		{"ro", "rw", &k.ReadOnly},
		{"suid", "nosuid", &k.SetUID},
		{"dev", "nodev", &k.Devices},
		{"noexec", "exec", &k.NoExec},
		{"noatime", "atime", &k.NoAtime},
		{"sync", "async", &k.Sync},
	} {
		if option == s.on || option == s.off {
			*s.flag = option == s.on
			return nil
		}
	}
	name, value, hasValue := strings.Cut(option, "=")
	if slices.Contains(passiveOptions, name) || strings.HasPrefix(strings.ToLower(name), "x-") {
		return nil
	}
	flag := l.flags.Lookup(strings.ReplaceAll(name, "_", "-"))
	switch {
	case name == "remount":
		return errors.New("a mount cannot be changed in place; unmount it and mount again")
	case flag == nil || flag.Value == l || flag.Name == "help":
		return fmt.Errorf("unknown option %q", name)
	case !hasValue && flag.NoOptDefVal == "":
		return fmt.Errorf("option %s needs a value", name)
	case !hasValue:
		value = flag.NoOptDefVal
	}
	if err := flag.Value.Set(value); err != nil {
		return fmt.Errorf("option %s: %w", name, err)
	}
	flag.Changed = true
	return nil
}

// splitOptions splits at commas. One that belongs to a value stands within
// double quotes, as mount(8) has it, or after a backslash, as FUSE has it.
func splitOptions(list string) ([]string, error) {
	var options []string
	var option []byte
	quoted := false
	for i := 0; i < len(list); i++ {
		switch c := list[i]; {
		case c == '\\' && i+1 < len(list):
			i++
			option = append(option, list[i])
		case c == '"':
			quoted = !quoted
		case c == ',' && !quoted:
			options, option = append(options, string(option)), nil
		default:
			option = append(option, c)
		}
	}
	if quoted {
		return nil, errors.New("a quote is not closed")
	}
	return slices.DeleteFunc(append(options, string(option)), func(o string) bool { return o == "" }), nil
}

// helperArgs turns a call from mount(8) or umount(8) into one of our commands:
//
//	mount.fuse.hybridfs BACKING MOUNTPOINT [-snv] [-o LIST] [-t TYPE]
//	umount.fuse.hybridfs MOUNTPOINT [-flnrv] [-t TYPE]
//	hybridfs BACKING MOUNTPOINT -o LIST      (from mount.fuse, where we have no helper)
func helperArgs(argv []string) []string {
	name, args := filepath.Base(argv[0]), argv[1:]
	switch {
	case strings.HasPrefix(name, "mount."):
		// Its -f is a dry run, which we lack, and must not be taken for --foreground.
		return append([]string{"mount"}, translate(args, map[string]string{"-s": "", "-n": "", "-v": "", "-f": "--fake"})...)
	case strings.HasPrefix(name, "umount."):
		dropped := map[string]string{"-n": "", "-v": "", "-r": ""}
		if slices.Contains(args, "-l") {
			dropped["-f"] = "" // umount -fl must return at once, and --force waits for the drain
		}
		return append([]string{"umount"}, translate(args, dropped)...)
	case len(args) == 4 && filepath.IsAbs(args[0]) && args[2] == "-o":
		return []string{"mount", args[0], args[1], "-o", withoutImpliedOptions(args[3])}
	}
	return args
}

// withoutImpliedOptions takes back what mount.fuse appends to every list: dev
// unless it has nodev, and then suid unless it has nosuid. What it was given stands before those.
func withoutImpliedOptions(list string) string {
	given, implied := strings.Split(list, ","), ""
	for _, option := range []string{"dev", "suid"} {
		if !slices.Contains(given, "no"+option) {
			implied += "," + option
		}
	}
	if rest, ok := strings.CutSuffix(","+list, implied); ok {
		return strings.TrimPrefix(rest, ",")
	}
	return list
}

// translate replaces flags, or drops them if the replacement is empty. It also drops -t TYPE.
func translate(args []string, flags map[string]string) []string {
	var kept []string
	for i := 0; i < len(args); i++ {
		switch replacement, listed := flags[args[i]]; {
		case args[i] == "-t":
			i++
		case !listed:
			kept = append(kept, args[i])
		case replacement != "":
			kept = append(kept, replacement)
		}
	}
	return kept
}
