package crashtest

import (
	"testing"

	"github.com/stretchr/testify/require"
)

// rootWith builds a tree whose root holds the given files.
func rootWith(names map[string]tag, contents map[tag]string) tree {
	found := tree{files: map[tag]*seenFile{rootTag: {kind: directory, perm: 0o755}}, places: map[place]tag{}}
	for name, t := range names {
		if found.files[t] == nil {
			found.files[t] = &seenFile{kind: regular, perm: uint32(t), data: []byte(contents[t])}
		}
		found.files[t].paths = append(found.files[t].paths, name)
		found.places[place{rootTag, name}] = t
	}
	return found
}

func TestTheJudgeAllowsWhatWasNotPromisedAndNothingElse(t *testing.T) {
	m := newModel()
	write := func(f tag, text string) { m.change(f, func(v *version) { v.data = []byte(text) }) }
	a, b := place{rootTag, "a"}, place{rootTag, "b"}
	f := m.reserve()
	m.create(f, a, regular)
	write(f, "old")
	judge := func(text string, names ...string) error {
		where := map[string]tag{}
		for _, name := range names {
			where[name] = f
		}
		return m.judgeCrash(rootWith(where, map[tag]string{f: text}))
	}
	require.NoError(t, judge(""))
	require.NoError(t, judge("o\x00", "a"))

	write(f, "abc")
	m.fsync(f)
	write(f, "xyzw")
	require.NoError(t, judge("ayc\x00", "a"))
	require.ErrorContains(t, judge(""), "may only be")
	require.ErrorContains(t, judge("ab", "a"), "has 2 bytes")
	require.ErrorContains(t, judge("old", "a"), "has byte 0")
	require.ErrorContains(t, judge("a\x00c", "a"), "has byte 1")
	require.ErrorContains(t, judge("abc", "a", "stray"), "never made")

	m.bind(map[place]occupant{a: {}, b: {file: f, since: m.seq}})
	require.NoError(t, judge("abc", "a"))
	require.NoError(t, judge("xyzw", "b"))
	require.ErrorContains(t, judge("abcw", "b"), "replaced another file")
	require.ErrorContains(t, judge(""), "promised a name")
	require.ErrorContains(t, judge("xyzw", "a", "b"), "more names")

	m.bind(map[place]occupant{b: {}})
	require.NoError(t, judge(""))
	m.fsync(rootTag)
	require.ErrorContains(t, judge("xyzw", "b"), "may only be")
}

func TestTheJudgeHoldsAnAttributeToItsLastFsync(t *testing.T) {
	m := newModel()
	f := m.reserve()
	m.create(f, place{rootTag, "a"}, regular)
	judge := func(value string) error {
		found := rootWith(map[string]tag{"a": f}, nil)
		found.files[f].xattr = value
		return m.judgeCrash(found)
	}
	m.change(f, func(v *version) { v.xattr = "set" })
	require.NoError(t, judge(""))
	require.NoError(t, judge("set"))
	require.ErrorContains(t, judge("other"), "has the attribute")
	m.fsync(f)
	require.ErrorContains(t, judge(""), "has the attribute")
}
