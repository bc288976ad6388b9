// Apilist prints the exported API of the module in the working directory as one
// Go package, for apidiff to compare with another such listing.
//
// apidiff knows a type of another package only by its path and name. On the real
// packages it would reject a type that has moved to an internal package behind
// an alias, and would not look inside it. Within one package it follows aliases.
//
// In the listing, policy.Spec is Policy_Spec. An internal type has an unexported
// name, and shows its members only if a public package has an alias for it.
package main

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
)

func main() {
	text, err := listModule(".")
	if err == nil {
		_, err = os.Stdout.Write(text)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "apilist:", err)
		os.Exit(1)
	}
}

func isInternal(path string) bool { return slices.Contains(strings.Split(path, "/"), "internal") }

func listModule(dir string) ([]byte, error) {
	list := exec.Command("go", "list", "-export", "-f", `{{if ne .Name "main"}}{{.ImportPath}} {{.Export}}{{end}}`, "./...")
	list.Dir, list.Stderr = dir, os.Stderr
	out, err := list.Output()
	if err != nil {
		return nil, fmt.Errorf("go list: %w", err)
	}
	var public []*types.Package
	exports := map[string]string{}
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	for line := range strings.Lines(string(out)) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		// A package of nothing but tests has no file.
		if file == "" || isInternal(path) {
			continue
		}
		exports[path] = file
		pkg, err := compiled.Import(path)
		if err != nil {
			return nil, err
		}
		public = append(public, pkg)
	}
	return flatten(public)
}
