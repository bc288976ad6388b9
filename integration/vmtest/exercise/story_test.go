package main

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

const testSeed = 7

// tell returns a directory in which n changes were made and counted.
func tell(t *testing.T, n int) (string, *story) {
	dir, s := t.TempDir(), newStory(testSeed)
	count := tally{path: filepath.Join(t.TempDir(), "tally"), slot: 3}
	require.NoError(t, os.WriteFile(count.path, nil, 0o644))
	require.NoError(t, s.prepare(dir))
	require.NoError(t, s.pledge(dir, n, count))
	done, err := count.load()
	require.NoError(t, err)
	require.Equal(t, n, done)
	return dir, s
}

func TestVerifyAllowsOneUncountedChangeAndNoLostOne(t *testing.T) {
	for made := 3; made < 11; made++ {
		dir, _ := tell(t, made)
		require.NoError(t, storyAfter(testSeed, made).verify(dir))
		require.NoError(t, storyAfter(testSeed, made-1).verify(dir))
		require.Error(t, storyAfter(testSeed, made-2).verify(dir), "two changes were not counted")
		require.Error(t, storyAfter(testSeed, made+1).verify(dir), "change %d is lost", made+1)
	}
}

func TestVerifyAllowsATornWriteAndNoForeignByte(t *testing.T) {
	const done = 7
	dir, s := tell(t, done)
	torn := s.next()
	require.Equal(t, "image", torn.path)
	torn.data = torn.data[:len(torn.data)/2]
	require.NoError(t, torn.perform(dir))
	require.NoError(t, storyAfter(testSeed, done).verify(dir))

	torn.data[0] ^= 1
	require.NotEqual(t, s.files["image"][torn.off], torn.data[0])
	require.NoError(t, torn.perform(dir))
	require.ErrorContains(t, storyAfter(testSeed, done).verify(dir), "image: ")
}
