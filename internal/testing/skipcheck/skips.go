package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
)

// wholePackage stands for the test's name where a package passes without running any.
const wholePackage = "-"

// allowance is a line of the list. It covers the test's subtests too.
type allowance struct{ dir, test, reason string }

func parseList(text string) (list []allowance, err error) {
	for i, line := range strings.Split(text, "\n") {
		switch words := strings.Fields(line); {
		case len(words) == 0 || strings.HasPrefix(words[0], "#"):
		case len(words) < 3:
			return nil, fmt.Errorf("line %d: want a package's directory, a test and a reason", i+1)
		default:
			list = append(list, allowance{words[0], words[1], strings.Join(words[2:], " ")})
		}
	}
	return list, nil
}

func (a allowance) covers(pkg, test string) bool {
	return strings.HasSuffix(pkg, "/"+a.dir) && (test == a.test || strings.HasPrefix(test, a.test+"/"))
}

// event is described by go doc cmd/test2json.
type event struct{ Action, Package, Test, Output string }

// watcher holds each test's output back until it is known whether the test has passed.
type watcher struct {
	out     io.Writer
	allowed []allowance
	// held is by package and test. A package has an entry once it has begun a test.
	held     map[string]map[string][]string
	unlisted int
}

// follow reports the events to out, and counts the skips that are not allowed.
func follow(events io.Reader, out io.Writer, allowed []allowance) (unlisted int, err error) {
	w := watcher{out: out, allowed: allowed, held: map[string]map[string][]string{}}
	for decoder := json.NewDecoder(events); ; {
		var e event
		if err := decoder.Decode(&e); errors.Is(err, io.EOF) {
			return w.unlisted, nil
		} else if err != nil {
			return w.unlisted, fmt.Errorf("read the output of go test: %w", err)
		}
		if e.Test == "" {
			w.onPackage(e)
		} else {
			w.onTest(e)
		}
	}
}

func (w *watcher) onPackage(e event) {
	switch {
	case e.Output != "" && e.Output != "PASS\n":
		fmt.Fprint(w.out, e.Output)
	case e.Action == "pass" && w.held[e.Package] == nil:
		w.onSkip(e.Package, wholePackage)
	case e.Action == "fail":
		// A panic or a time-out leaves tests without an end.
		for _, test := range slices.Sorted(maps.Keys(w.held[e.Package])) {
			w.show(e.Package, test)
		}
	}
}

func (w *watcher) onTest(e event) {
	if w.held[e.Package] == nil {
		w.held[e.Package] = map[string][]string{}
	}
	held := w.held[e.Package]
	switch e.Action {
	case "output":
		if !strings.HasPrefix(e.Output, "=== ") {
			held[e.Test] = append(held[e.Test], e.Output)
		}
		return
	case "fail":
		w.show(e.Package, e.Test)
	case "skip":
		w.onSkip(e.Package, e.Test)
	case "pass":
	default:
		return
	}
	delete(held, e.Test)
}

func (w *watcher) show(pkg, test string) { fmt.Fprint(w.out, strings.Join(w.held[pkg][test], "")) }

func (w *watcher) onSkip(pkg, test string) {
	for _, a := range w.allowed {
		if a.covers(pkg, test) {
			fmt.Fprintf(w.out, "skip\t%s %s: %s\n", pkg, test, a.reason)
			return
		}
	}
	w.unlisted++
	w.show(pkg, test)
	fmt.Fprintf(w.out, "FAIL\t%s %s: skipped, and not listed\n", pkg, test)
}
