package trace

import (
	"archive/tar"
	"errors"
	"fmt"
	"io"
	"path"
	"strings"
)

func isTar(head []byte) bool {
	const magicAt = 257
	return len(head) > magicAt && startsWith(head[magicAt:], "ustar")
}

// tarMember reads the only file of a tar archive, which is how Tencent's traces come.
type tarMember struct {
	name    string
	src     io.Reader
	archive *tar.Reader
	end     error // what Read returns once the file is used up
}

func openTar(src io.Reader) (*tarMember, error) {
	m := &tarMember{src: src, archive: tar.NewReader(src)}
	var err error
	if m.name, err = m.nextFile(); errors.Is(err, io.EOF) {
		return nil, errors.New("the tar archive holds no file")
	}
	return m, err
}

// nextFile passes over directories, and the "._" files in which macOS keeps attributes.
func (m *tarMember) nextFile() (string, error) {
	for {
		h, err := m.archive.Next()
		if err != nil {
			return "", explainTar(err)
		}
		if h.Typeflag == tar.TypeReg && !strings.HasPrefix(path.Base(h.Name), "._") {
			return h.Name, nil
		}
	}
}

func (m *tarMember) Read(p []byte) (int, error) {
	if m.end != nil {
		return 0, m.end
	}
	n, err := m.archive.Read(p)
	if !errors.Is(err, io.EOF) {
		return n, explainTar(err)
	}
	var second string
	if second, m.end = m.nextFile(); m.end == nil {
		m.end = fmt.Errorf("the tar archive holds both %q and %q; unpack it and name one trace", m.name, second)
	} else if _, err := io.Copy(io.Discard, m.src); err != nil { // a compressor's checksum comes last
		m.end = err
	}
	return n, m.end
}

func explainTar(err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, tar.ErrHeader) {
		return archive{kind: "tar"}.explain(err)
	}
	return err
}
