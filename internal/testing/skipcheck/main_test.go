package main

import (
	"io"
	"os"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"
)

func TestOnlyListedSkipsPass(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, fstest.MapFS{
		"go.mod": {Data: []byte("module m\ngo 1.24\n")},
		"skips":  {Data: []byte("# a comment\n\na TestListed it takes an hour\n")},
		"a/a_test.go": {Data: []byte(`package a
			import "testing"
			func TestListed(t *testing.T)     { t.Run("part", func(t *testing.T) { t.Skip() }) }
			func TestListedNot(t *testing.T)  { t.Run("part", func(t *testing.T) { t.SkipNow() }) }
			func TestWrong(t *testing.T)      { t.Fail() }`)},
	}))
	t.Chdir(dir)
	only := func(tests string) error {
		return run([]string{"skips", "go", "test", "-vet=off", "-run", tests, "./a"}, io.Discard)
	}
	require.NoError(t, only("Listed$"))
	require.ErrorContains(t, only("Listed"), "not listed: 1;")
	require.ErrorContains(t, only("Nothing"), "not listed: 1;")
	require.ErrorContains(t, only("Wrong"), "exit status 1")
}

func TestOutputIsShownOfTestsThatFailOrNeverEnd(t *testing.T) {
	var out strings.Builder
	_, err := follow(strings.NewReader(`
		{"Action":"build-output","Output":"compiler\n"}
		{"Action":"output","Package":"a","Test":"Good","Output":"chatter\n"}
		{"Action":"output","Package":"a","Test":"Hung","Output":"stacks\n"}
		{"Action":"output","Package":"a","Test":"Bad","Output":"cause\n"}
		{"Action":"pass","Package":"a","Test":"Good"}
		{"Action":"fail","Package":"a","Test":"Bad"}
		{"Action":"fail","Package":"a"}`), &out, nil)
	require.NoError(t, err)
	require.Equal(t, "compiler\ncause\nstacks\n", out.String())
}

func TestASkipNeedsAReason(t *testing.T) {
	_, err := parseList("\na TestListed\n")
	require.ErrorContains(t, err, "line 2")
}
