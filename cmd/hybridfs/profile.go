package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/hybridfs/hybridfs/internal/control"
)

func newProfileCommand() *cobra.Command {
	var duration time.Duration
	cmd := &cobra.Command{
		Use:   "profile [flags] cpu|heap|goroutine MOUNTPOINT",
		Short: "Write a profile of a running daemon",
		Long:  `Write a profile of the mount's daemon to standard output, for 'go tool pprof'.`,
		Example: `  hybridfs profile cpu /mnt/fast > cpu.pprof
  go tool pprof -top cpu.pprof`,
		Args: operands("the kind of profile", "MOUNTPOINT"),
		RunE: func(cmd *cobra.Command, args []string) error {
			op, ok := map[string]control.Op{
				"cpu": control.CPUProfile, "heap": control.HeapProfile, "goroutine": control.GoroutineProfile,
			}[args[0]]
			if !ok {
				return usageErrorf("unknown profile %q; choose one of cpu, heap, goroutine", args[0])
			}
			if columns, _ := terminalSize(cmd.OutOrStdout()); columns > 0 {
				return usageErrorf("a profile is binary; redirect it to a file")
			}
			address, err := daemonAt(args[1])
			if err != nil {
				return err
			}
			reply, err := control.Do(address, control.Request{Op: op, Duration: duration}, nil)
			if err == nil {
				_, err = cmd.OutOrStdout().Write(reply.Data)
			}
			return err
		},
	}
	parsedFlag(cmd.Flags(), &duration, parseInterval, "duration", "TIME", "10s", "how long to sample the CPU")
	return cmd
}
