// Exercise writes and checks data inside the emulated machine of make vmtest.
//
//	exercise scribble FILE   random I/O on one file, against a copy in memory
//	exercise workload DIR    random calls of every kind, against -reference
//	exercise prepare DIR     make the files that pledge starts from
//	exercise pledge DIR      make further durable changes, and count them in -tally
//	exercise verify DIR      after a power cut, check that the counted changes are there
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"

	"github.com/hybridfs/hybridfs/integration/internal/workload"
)

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "exercise:", err)
		os.Exit(1)
	}
}

func run(args []string) error {
	if len(args) == 0 {
		return errors.New("name one of scribble, workload, prepare, pledge and verify")
	}
	flags := flag.NewFlagSet(args[0], flag.ExitOnError)
	var (
		seed      = flags.Uint64("seed", 1, "chooses the operations")
		steps     = flags.Int("steps", 100, "number of operations")
		reference = flags.String("reference", "", "an empty plain directory")
		ready     = flags.String("ready", "", "after -steps changes, create this file and go on without end")
		count     tally
	)
	flags.StringVar(&count.path, "tally", "", "the disk that holds the counts")
	flags.Int64Var(&count.slot, "slot", 0, "this writer's place on that disk")
	if err := flags.Parse(args[1:]); err != nil || flags.NArg() != 1 {
		return errors.New("give one path, after the flags")
	}
	path := flags.Arg(0)

	switch args[0] {
	case "scribble":
		return scribble(path, *seed, *steps)
	case "workload":
		return runWorkload(workload.Config{Reference: *reference, Subject: path, Seed: *seed, MaxFileSize: 128 << 10}, *steps)
	case "prepare":
		return newStory(*seed).prepare(path)
	case "pledge", "verify":
		done, err := count.load()
		if err != nil {
			return err
		}
		s := storyAfter(*seed, done)
		if args[0] == "verify" {
			return s.verify(path)
		}
		if err = s.pledge(path, *steps, count); err != nil || *ready == "" {
			return err
		}
		for err = os.WriteFile(*ready, nil, 0o644); err == nil; {
			err = s.pledge(path, 1, count)
		}
		return err
	}
	return fmt.Errorf("%q is none of scribble, workload, prepare, pledge and verify", args[0])
}

func runWorkload(config workload.Config, steps int) error {
	w, err := workload.New(config)
	if err != nil {
		return err
	}
	if err := errors.Join(w.Run(steps), w.Close()); err != nil {
		return err
	}
	return w.Compare()
}
