package main

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"github.com/hybridfs/hybridfs/integration/internal/tree"
)

// files holds the contents of a tree by relative path.
type files map[string][]byte

// change is one write, rename or removal, followed by the fsync that makes it durable.
type change struct {
	path string
	to   string // the new name, in a rename
	off  int
	data []byte // not empty in a write
}

// story is an endless series of changes that follows from a seed. A count of
// finished changes is therefore all that a check after a power cut needs.
type story struct {
	rand  *rand.Rand
	files files
	told  int
}

const (
	imageSize = 512 << 10
	mailbox   = "mail"
)

func newStory(seed uint64) *story {
	s := &story{rand: rand.New(rand.NewPCG(seed, 0))}
	s.files = files{"image": noise(s.rand, imageSize), "log": noise(s.rand, 5000), "doc": noise(s.rand, 9000)}
	return s
}

// storyAfter takes the first n changes as made.
func storyAfter(seed uint64, n int) *story {
	s := newStory(seed)
	for range n {
		s.files.imagine(s.next())
	}
	return s
}

func noise(r *rand.Rand, length int) []byte {
	buf := make([]byte, length)
	var word uint64
	for i := range buf {
		if i%8 == 0 {
			word = r.Uint64()
		}
		buf[i] = byte(word >> (i % 8 * 8))
	}
	return buf
}

// next overwrites an image, appends to a log, saves a document by rename, and delivers and deletes mail.
func (s *story) next() change {
	s.told++
	data := noise(s.rand, 1+s.rand.IntN(40<<10))
	message := func(n int) string { return fmt.Sprint(mailbox, "/", n) }
	switch s.told % 8 {
	case 1:
		return change{path: "log", off: len(s.files["log"]), data: data[:1+len(data)/8]}
	case 2:
		return change{path: "doc.tmp", data: data}
	case 3:
		return change{path: "doc.tmp", to: "doc"}
	case 4, 5:
		return change{path: message(s.told), data: data}
	case 7:
		return change{path: message(s.told - 3)}
	}
	return change{path: "image", off: s.rand.IntN(imageSize - len(data)), data: data}
}

// imagine applies a change to the model. It leaves the old contents intact.
func (f files) imagine(c change) {
	old := f[c.path]
	switch {
	case len(c.data) > 0:
		f[c.path] = slices.Concat(old[:c.off], c.data, old[min(len(old), c.off+len(c.data)):])
	case c.to != "":
		f[c.to] = old
		fallthrough
	default:
		delete(f, c.path)
	}
}

func (c change) perform(dir string) error {
	path := filepath.Join(dir, c.path)
	var err error
	switch {
	case len(c.data) > 0:
		return use(path, os.O_WRONLY|os.O_CREATE, func(file *os.File) error {
			if _, err := file.WriteAt(c.data, int64(c.off)); err != nil {
				return err
			}
			return file.Sync()
		})
	case c.to != "":
		err = os.Rename(path, filepath.Join(dir, c.to))
	default:
		err = os.Remove(path)
	}
	if err != nil {
		return err
	}
	return use(filepath.Dir(path), os.O_RDONLY, (*os.File).Sync)
}

// prepare makes the first files. Made directly in backing, they are not cached when they are first changed.
func (s *story) prepare(dir string) error {
	errs := []error{os.Mkdir(filepath.Join(dir, mailbox), 0o755)}
	for path, data := range s.files {
		errs = append(errs, change{path: path, data: data}.perform(dir))
	}
	return errors.Join(errs...)
}

// pledge makes the next n changes, and counts each once it is durable.
func (s *story) pledge(dir string, n int, count tally) error {
	for range n {
		c := s.next()
		if err := c.perform(dir); err != nil {
			return fmt.Errorf("change %d: %w", s.told, err)
		}
		if err := count.store(s.told); err != nil {
			return err
		}
		s.files.imagine(c)
	}
	return nil
}

// verify checks that dir holds the changes so far, and beyond them at most the next one.
func (s *story) verify(dir string) error {
	done := s.told
	if done == 0 {
		return errors.New("no change was counted, so there is nothing to verify")
	}
	got, err := readFiles(dir)
	if err != nil {
		return err
	}
	before, after, open := s.files, maps.Clone(s.files), s.next()
	after.imagine(open)
	if found, ok := got[open.path]; ok && len(open.data) > 0 && between(before[open.path], after[open.path], found) {
		after[open.path] = found
	}
	if after.compare(got) == nil {
		return nil
	}
	if err := before.compare(got); err != nil {
		return fmt.Errorf("after %d durable changes, with one to %s under way:\n%w", done, open.path, err)
	}
	return nil
}

// between reports whether got is what an unfinished write may leave: each byte is the old or the new one, and a
// file's new end may be a hole.
func between(before, after, got []byte) bool {
	if len(got) < len(before) || len(got) > len(after) {
		return false
	}
	for i, b := range got {
		var old byte
		if i < len(before) {
			old = before[i]
		}
		if b != old && b != after[i] {
			return false
		}
	}
	return true
}

func (f files) compare(got files) error {
	var errs []error
	for _, path := range slices.Sorted(maps.Keys(f)) {
		if found, ok := got[path]; !ok {
			errs = append(errs, fmt.Errorf("%s is missing", path))
		} else if err := tree.CompareBytes(f[path], found); err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", path, err))
		}
	}
	for path := range got {
		if _, ok := f[path]; !ok {
			errs = append(errs, fmt.Errorf("%s should not exist", path))
		}
	}
	return errors.Join(errs...)
}

func readFiles(dir string) (files, error) {
	found, root := files{}, os.DirFS(dir)
	return found, fs.WalkDir(root, ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			found[path], err = fs.ReadFile(root, path)
		}
		return err
	})
}
