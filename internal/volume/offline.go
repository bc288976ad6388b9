package volume

import (
	"fmt"

	"github.com/hybridfs/hybridfs/blockcache"
	"github.com/hybridfs/hybridfs/flashdev"
	"github.com/hybridfs/hybridfs/policy"
)

// Report describes a cache that is not mounted.
type Report struct {
	// BackingPath is where the directory was when the cache was made for it.
	BackingPath             string
	CachedBytes, DirtyBytes int64
	Dirty                   []DirtyFile
	Problems                []string
}

// DirtyFile is a file with content that backing lacks.
type DirtyFile struct {
	Path             string
	DirtyBytes, Size int64
	// MissingBytes is set by Salvage: so much of the file was not in the cache, and is holes in the copy.
	MissingBytes int64
}

// Check verifies every block and record of a cache, and changes nothing.
func Check(store flashdev.Store) (Report, error) {
	return inspect(store, nil)
}

// Salvage is Check that also copies each dirty file to one that create makes.
func Salvage(store flashdev.Store, create func(path string) (AsideFile, error)) (Report, error) {
	return inspect(store, create)
}

func inspect(store flashdev.Store, create func(path string) (AsideFile, error)) (Report, error) {
	// The simplest policy fits every geometry.
	spec, err := policy.Parse("fifo")
	if err != nil {
		return Report{}, err
	}
	cache, err := blockcache.Load(store, blockcache.Config{Policy: spec})
	if err != nil {
		return Report{}, err
	}
	stats := cache.Stats()
	report := Report{BackingPath: decodeOwner(cache.Info().Owner).path, CachedBytes: int64(stats.CachedBytes), DirtyBytes: int64(stats.DirtyBytes)}
	notes := map[blockcache.ID]*fileNote{}
	for _, n := range cache.Records() {
		if kind, note, err := decodeNote(n.Value); err != nil {
			report.Problems = append(report.Problems, err.Error())
		} else if kind == kindFile {
			notes[n.ID] = &note
		}
	}
	pathOf := func(id blockcache.ID) string {
		if note := notes[id]; note != nil {
			return note.anyPath()
		}
		return unnamed(id)
	}
	flaws, err := cache.Check()
	for _, flaw := range flaws {
		if flaw.File != 0 {
			flaw.Text = fmt.Sprintf("%q: %s", pathOf(flaw.File), flaw.Text)
		}
		report.Problems = append(report.Problems, flaw.Text)
	}
	if err != nil {
		return report, err
	}
	for _, f := range cache.Recovered() {
		status := f.Status()
		if note := notes[status.ID]; !status.HoldsData || note != nil && note.deleted() {
			continue
		}
		dirty := DirtyFile{Path: pathOf(status.ID), DirtyBytes: int64(f.Counters().DirtyBytes), Size: status.Size}
		if create != nil {
			version, _, err := copyOut(Version{Path: dirty.Path, Reason: ReasonSalvaged}, f, create)
			if err != nil {
				return report, err
			}
			dirty.MissingBytes = version.MissingBytes()
		}
		report.Dirty = append(report.Dirty, dirty)
	}
	return report, nil
}

// unnamed stands in for the path of a file whose note is lost.
func unnamed(id blockcache.ID) string { return fmt.Sprintf("unnamed-%d", id) }
