package powerdisk

import (
	"bytes"
	"maps"
	"math/rand/v2"
)

// sectorSize is the unit that a disk writes whole or not at all.
const sectorSize = 4096

// sectors holds contents by sector number. A content never changes, so maps share them.
type sectors map[int64][]byte

// medium is a disk behind a volatile write cache. It has no lock.
type medium struct {
	visible sectors
	durable sectors
	cached  []sectorWrite // since the last flush, oldest first
	dead    bool
}

type sectorWrite struct {
	sector int64
	data   []byte
}

func newMedium() *medium { return &medium{visible: sectors{}, durable: sectors{}} }

func (m *medium) read(p []byte, off int64) {
	clear(p)
	for len(p) > 0 {
		skip := int(off % sectorSize)
		n := min(len(p), sectorSize-skip)
		if data := m.visible[off/sectorSize]; data != nil {
			copy(p[:n], data[skip:])
		}
		p, off = p[n:], off+int64(n)
	}
}

func (m *medium) write(p []byte, off int64) {
	for len(p) > 0 {
		sector := off / sectorSize
		data := bytes.Clone(m.visible[sector])
		if data == nil {
			data = make([]byte, sectorSize)
		}
		n := copy(data[off%sectorSize:], p)
		m.visible[sector] = data
		if !m.dead {
			m.cached = append(m.cached, sectorWrite{sector, data})
		}
		p, off = p[n:], off+int64(n)
	}
}

func (m *medium) flush() {
	for _, w := range m.cached {
		m.durable[w.sector] = w.data
	}
	m.cached = nil
}

// cut lets none, some or nearly all of the cached writes through.
func (m *medium) cut(random *rand.Rand) {
	share := []float64{0, 0.5, 0.95}[random.IntN(3)]
	for _, w := range m.cached {
		if random.Float64() < share {
			m.durable[w.sector] = w.data
		}
	}
	m.cached, m.dead = nil, true
}

func (m *medium) restore() { m.visible, m.dead = maps.Clone(m.durable), false }
