package ledger

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strconv"
	"time"
)

// mailer makes a file for each message and deletes old ones, as a mail server does.
type mailer struct {
	next version
	// A message that is not listed must not exist.
	messages map[version]message
}

type message struct {
	delivered bool // its fsync returned: if it exists, it is whole
	deleted   bool // it may be gone
}

func messageBody(v version) []byte { return content(3, v, 100+int(v)*7919%(6*blockSize)) }

func (m *mailer) prepare(string) error {
	m.messages = map[version]message{}
	return nil
}

func (m *mailer) run(dir string, s *shift) error {
	const kept = 20
	// A deletion that was not promised may have been undone.
	for v, message := range m.messages {
		if message.deleted {
			if err := m.remove(dir, v); err != nil {
				return err
			}
		}
	}
	return s.repeat(func() error {
		m.next++
		v := m.next
		m.messages[v] = message{}
		err := s.promised(put(fmt.Sprint(dir, "/", v), messageBody(v)), func() { m.messages[v] = message{delivered: true} })
		if err != nil || len(m.messages) < kept {
			return err
		}
		if err := m.remove(dir, slices.Sorted(maps.Keys(m.messages))[s.IntN(len(m.messages))]); err != nil {
			return err
		}
		if len(m.messages) < 2*kept && !s.oneIn(8) {
			return nil
		}
		for _, v := range slices.Sorted(maps.Keys(m.messages))[:len(m.messages)-kept] {
			if err := m.remove(dir, v); err != nil {
				return err
			}
		}
		return s.promised(syncPath(dir), func() {
			maps.DeleteFunc(m.messages, func(_ version, message message) bool { return message.deleted })
		})
	})
}

func (m *mailer) remove(dir string, v version) error {
	before := m.messages[v]
	m.messages[v] = message{delivered: before.delivered, deleted: true}
	err := os.Remove(fmt.Sprint(dir, "/", v))
	if errors.Is(err, fs.ErrNotExist) && (before.deleted || !before.delivered) {
		return nil
	}
	return err
}

func (m *mailer) verify(dir string) error {
	present, err := numberedEntries(dir)
	if err != nil {
		return err
	}
	for v, message := range m.messages {
		if message.delivered && !message.deleted && !slices.Contains(present, v) {
			return fmt.Errorf("message %d is lost", v)
		}
	}
	for _, v := range present {
		message, known := m.messages[v]
		if !known {
			return fmt.Errorf("message %d is back", v)
		}
		got, err := os.ReadFile(fmt.Sprint(dir, "/", v))
		if err != nil {
			return err
		}
		want, promised := messageBody(v), 0
		if message.delivered {
			promised = len(want)
		}
		if err := partOf(want, got, promised); err != nil {
			return fmt.Errorf("message %d %+v: %w", v, message, err)
		}
	}
	return nil
}

func numberedEntries(dir string) ([]version, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	var numbers []version
	for _, entry := range entries {
		n, err := strconv.ParseUint(entry.Name(), 10, 32)
		if err != nil {
			return nil, fmt.Errorf("nobody made %q", entry.Name())
		}
		numbers = append(numbers, version(n))
	}
	return numbers, nil
}

// span is the versions that may be found: the promised one and all since.
type span struct{ promised, latest version }

func (s span) check(what string, v version) error {
	if v < s.promised || v > s.latest {
		return fmt.Errorf("%s has version %d, want %d to %d", what, v, s.promised, s.latest)
	}
	return nil
}

// replacer saves a document as an editor does: it writes a.part and renames it over a.
type replacer struct {
	bare     bool
	versions span
}

func documentLength(v version) int { return 10 + int(v)*7919%(20*blockSize) }

func (r *replacer) prepare(dir string) error {
	r.versions = span{1, 1}
	return put(dir+"/a", content(4, 1, documentLength(1)))
}

func (r *replacer) run(dir string, s *shift) error {
	if err := os.RemoveAll(dir + "/a.part"); err != nil {
		return err
	}
	return s.repeat(func() (err error) {
		r.versions.latest++
		v := r.versions.latest
		if document := content(4, v, documentLength(v)); r.bare && s.oneIn(2) {
			err = os.WriteFile(dir+"/a.part", document, 0o644)
		} else {
			err = put(dir+"/a.part", document)
		}
		if err != nil {
			return err
		}
		if err := os.Rename(dir+"/a.part", dir+"/a"); err != nil || !s.oneIn(3) {
			return err
		}
		return s.promised(syncPath(dir), func() { r.versions.promised = v })
	})
}

func (r *replacer) verify(dir string) error {
	got, err := os.ReadFile(dir + "/a")
	if err != nil {
		return err
	}
	v, err := identify(4, got, documentLength)
	if err != nil {
		return fmt.Errorf("a: %w", err)
	}
	return r.versions.check("a", v)
}

// mover keeps renaming a directory while it writes to a file inside.
type mover struct {
	name        version
	names, data span
}

func (m *mover) prepare(dir string) error {
	*m = mover{name: 1, names: span{1, 1}, data: span{1, 1}}
	if err := os.Mkdir(dir+"/1", 0o755); err != nil {
		return err
	}
	return put(dir+"/1/f", content(5, 1, blockSize))
}

func (m *mover) run(dir string, s *shift) error {
	return s.repeat(func() error {
		m.data.latest++
		err := put(fmt.Sprint(dir, "/", m.name, "/f"), content(5, m.data.latest, blockSize))
		if err := s.promised(err, func() { m.data.promised = m.data.latest }); err != nil {
			return err
		}
		// A directory rename may sync all of backing, which would hide the other writers' risks.
		time.Sleep(20 * time.Millisecond)
		if !s.oneIn(5) {
			return nil
		}
		m.names.latest++
		if err := os.Rename(fmt.Sprint(dir, "/", m.name), fmt.Sprint(dir, "/", m.names.latest)); err != nil {
			return err
		}
		if m.name = m.names.latest; s.oneIn(2) {
			return nil
		}
		return s.promised(syncPath(dir), func() { m.names.promised = m.name })
	})
}

func (m *mover) verify(dir string) error {
	names, err := numberedEntries(dir)
	if err != nil {
		return err
	}
	if len(names) != 1 {
		return fmt.Errorf("the directory has the names %v, want one", names)
	}
	m.name = names[0]
	got, err := os.ReadFile(fmt.Sprint(dir, "/", m.name, "/f"))
	if err != nil {
		return err
	}
	v, err := identify(5, got, oneBlock)
	if err != nil {
		return fmt.Errorf("f: %w", err)
	}
	return errors.Join(m.names.check("the directory's name", m.name), m.data.check("f", v))
}
