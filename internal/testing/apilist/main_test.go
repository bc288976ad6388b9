package main

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"
)

func TestTheListingCompilesAndShowsWhatUsersCanReach(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, fstest.MapFS{
		"go.mod": {Data: []byte("module m\ngo 1.24\n")},
		"internal/room/room.go": {Data: []byte(`package room
			type Moved struct{ Shown int; private []int }
			func (*Moved) Kept(...string) error { return nil }
			type Opaque struct{ Secret int }`)},
		"front/front.go": {Data: []byte(`package front
			import ("iter"; "time"; "m/internal/room")
			type Stats = room.Moved
			const Delay, Share = time.Second, 0.25
			type Set[T comparable] map[T]bool
			func (Set[K]) All() iter.Seq[K] { return nil }
			type Clock interface{ Now() time.Time }
			func Open(*room.Opaque) <-chan Set[int] { return nil }
			func helper() {}`)},
	}))
	text, err := listModule(dir)
	require.NoError(t, err)
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, "api.go", text, 0)
	require.NoError(t, err)
	api, err := new(types.Config).Check("api", files, []*ast.File{file}, nil)
	require.NoError(t, err, "%s", text)

	stats := api.Scope().Lookup("Front_Stats").Type()
	for _, member := range []string{"Shown", "Kept"} {
		found, _, _ := types.LookupFieldOrMethod(stats, true, api, member)
		require.NotNil(t, found, member)
	}
	require.False(t, types.Comparable(stats))
	require.Equal(t, "0.25", api.Scope().Lookup("Front_Share").(*types.Const).Val().String())
	require.Contains(t, string(text), "const Front_Delay Other_time_Duration = 1000000000")
	require.Contains(t, string(text), "Now() Other_time_Time")
	for _, hidden := range []string{"Secret", "private", "helper"} {
		require.NotContains(t, string(text), hidden)
	}
}
