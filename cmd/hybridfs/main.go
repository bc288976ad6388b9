// Command hybridfs mounts a directory through an SSD cache, and steers and
// inspects such mounts. It is the only package that prints or exits.
package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/hybridfs/hybridfs/internal/base/escape"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

// version is set by the linker for a release.
var version string

func main() {
	os.Exit(run(helperArgs(os.Args), os.Stdout, os.Stderr))
}

// usageError is a mistake in the command line.
type usageError struct{ error }

func usageErrorf(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// reported is the exit status of a failure that has been printed already.
type reported int

func (r reported) Error() string { return fmt.Sprintf("exit status %d", int(r)) }

func run(args []string, stdout, stderr io.Writer) int {
	root := newRootCommand()
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)
	refuseUnknownTopics(root)
	// Whatever cobra refuses before a command runs is wrong usage.
	ran := false
	for _, cmd := range root.Commands() {
		if runE := cmd.RunE; runE != nil {
			cmd.RunE = func(cmd *cobra.Command, args []string) error {
				ran = true
				return runE(cmd, args)
			}
		}
	}
	cmd, err := root.ExecuteC()
	if err == nil {
		return 0
	}
	if status, ok := errors.AsType[reported](err); ok {
		return int(status)
	}
	if _, usage := errors.AsType[usageError](err); usage || !ran {
		fmt.Fprintf(stderr, "hybridfs: %s (see '%s --help')\n", escape.Line(err.Error()), cmd.CommandPath())
		return exitUsage
	}
	fmt.Fprintf(stderr, "hybridfs: %s\n", escape.Line(err.Error()))
	return exitFailure
}

func newRootCommand() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := &cobra.Command{
		Use:   "hybridfs",
		Short: "Put an SSD cache in front of a directory",
		Long: `hybridfs puts an SSD cache in front of a directory on a hard disk or a NAS.
The directory stays an ordinary tree, and fsync keeps its promise.

The exit status is 0 on success, 2 on wrong usage and 1 otherwise.`,
		Version:            versionText(),
		SilenceErrors:      true,
		SilenceUsage:       true,
		DisableSuggestions: true,
		DisableAutoGenTag:  true,
		Args:               cobra.ArbitraryArgs,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 {
				return usageErrorf("unknown command %q", args[0])
			}
			return usageErrorf("name a command, such as mount")
		},
	}
	root.SetFlagErrorFunc(shortenFlagError)
	root.SetVersionTemplate("hybridfs {{.Version}}\n")
	root.SetUsageTemplate(strings.NewReplacer(
		".FlagUsages ", ".FlagUsagesWrapped 80 ",
		"{{if .Runnable}}", "{{if .HasParent}}",
	).Replace(root.UsageTemplate()))
	root.AddCommand(newMountCommand(), newUmountCommand(), newStatsCommand(), newTopCommand())
	root.AddCommand(newSteerCommands()...)
	root.AddCommand(newConflictsCommand(), newResolveCommand(), newCheckCommand(), newRecoverCommand())
	root.AddCommand(newSimCommand(), newBenchCommand())
	root.AddCommand(newProfileCommand(), newManualCommand())
	return root
}

// refuseUnknownTopics mends cobra's own two commands, which answer any mistake with help and success.
func refuseUnknownTopics(root *cobra.Command) {
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "help":
			cmd.Args = func(_ *cobra.Command, args []string) error {
				if _, rest, _ := root.Find(args); len(rest) > 0 {
					return usageErrorf("unknown command %q", rest[0])
				}
				return nil
			}
		case "completion":
			cmd.Args = cobra.ArbitraryArgs
			cmd.RunE = func(*cobra.Command, []string) error {
				return usageErrorf("name a shell: bash, zsh, fish or powershell")
			}
		}
	}
}

// shortenFlagError spares the user a whole option list quoted back.
func shortenFlagError(_ *cobra.Command, err error) error {
	if invalid, ok := errors.AsType[*pflag.InvalidValueError](err); ok && invalid.GetFlag().Name == "options" {
		return invalid.Unwrap()
	}
	return err
}

func versionText() string {
	if info, ok := debug.ReadBuildInfo(); ok && version == "" {
		return info.Main.Version
	}
	return version
}

// operands demands exactly the named arguments.
func operands(names ...string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) < len(names) {
			return usageErrorf("missing %s", strings.Join(names[len(args):], " and "))
		}
		if len(args) > len(names) {
			return usageErrorf("unexpected argument %q", args[len(names)])
		}
		return nil
	}
}
