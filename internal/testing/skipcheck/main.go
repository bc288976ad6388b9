// Skipcheck runs go test, and fails if a test is skipped that is not listed with its reason:
//
//	skipcheck LIST go test [flags] [packages]
//
// It reads the events of go test -json, so it sees a skip however that came about.
// It prints what go test prints without -v, and the skips.
package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
)

func main() {
	if err := run(os.Args[1:], os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "skipcheck:", err)
		os.Exit(1)
	}
}

func run(args []string, out io.Writer) error {
	if len(args) < 3 {
		return errors.New("usage: skipcheck LIST go test [flags] [packages]")
	}
	text, err := os.ReadFile(args[0])
	if err != nil {
		return err
	}
	allowed, err := parseList(string(text))
	if err != nil {
		return fmt.Errorf("%s: %w", args[0], err)
	}
	tests := exec.Command(args[1], slices.Insert(args[2:], 1, "-json")...)
	tests.Stderr = os.Stderr
	events, err := tests.StdoutPipe()
	if err != nil {
		return err
	}
	if err := tests.Start(); err != nil {
		return err
	}
	unlisted, err := follow(events, out, allowed)
	if err != nil {
		_ = events.Close() // or the tests would wait for a reader
	}
	if err = errors.Join(err, tests.Wait()); unlisted > 0 {
		err = errors.Join(err, fmt.Errorf("skips that are not listed: %d; let the tests run, or give their reasons in %s", unlisted, args[0]))
	}
	return err
}
