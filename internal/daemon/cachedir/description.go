package cachedir

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"time"

	"github.com/hybridfs/hybridfs/internal/base/sparse"
	"github.com/hybridfs/hybridfs/internal/volume"
)

const (
	descriptionSuffix = ".json"
	descriptionFormat = 1
)

// description is what is stored about a copy, as JSON, under the SHA-256 of the copy's name.
type description struct {
	Format int           `json:"format"`
	Path   []byte        `json:"path"` // base64, since a name may hold any byte
	Reason volume.Reason `json:"reason"`
	Time   time.Time     `json:"time"`
	// Size and Mtime are the copy's. Real holds only for as long as they do.
	Size  int64        `json:"size"`
	Mtime int64        `json:"mtime_ns"`
	Real  [][2]int64   `json:"real"` // from, and up to
	Owner *storedOwner `json:"owner,omitempty"`
}

type storedOwner struct {
	Mode uint32 `json:"mode"`
	UID  uint32 `json:"uid"`
	GID  uint32 `json:"gid"`
}

func (s Store) descriptionOf(name string) string {
	return path.Join(s.work, fmt.Sprintf("%x%s", sha256.Sum256([]byte(name)), descriptionSuffix))
}

// describe durably replaces the description of a name.
func (s Store) describe(root *os.Root, name string, content *os.File, v volume.Version) error {
	if !s.described {
		return nil
	}
	info, err := content.Stat()
	if err != nil {
		return err
	}
	d := description{
		Format: descriptionFormat, Path: []byte(v.Path), Reason: v.Reason, Time: time.Now(),
		Size: v.Size, Mtime: info.ModTime().UnixNano(),
	}
	for _, r := range v.Real {
		d.Real = append(d.Real, [2]int64{r.From, r.To})
	}
	if o := v.Owner; o != nil {
		d.Owner = &storedOwner{o.Mode, o.UID, o.GID}
	}
	file, temporary, err := s.newDraft(root)
	if err != nil {
		return err
	}
	if err = errors.Join(json.NewEncoder(file).Encode(d), file.Sync(), file.Close()); err == nil {
		err = root.Rename(temporary, s.descriptionOf(name))
	}
	if err != nil {
		_ = root.Remove(temporary)
		return err
	}
	return syncAbove(root, temporary)
}

// forget removes the description and the folders of a name that has no copy.
func (s Store) forget(root *os.Root, name string) {
	if s.described {
		_ = root.Remove(s.descriptionOf(name))
	}
	s.prune(root, name)
}

// readDescription returns nil for one that is missing or damaged.
func (s Store) readDescription(root *os.Root, name string) (*description, error) {
	text, err := root.ReadFile(s.descriptionOf(name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var d description
	if json.Unmarshal(text, &d) != nil || d.Format != descriptionFormat || !filepath.IsLocal(string(d.Path)) {
		return nil, nil
	}
	var end int64
	for _, r := range d.Real {
		if r[0] < end || r[1] <= r[0] || r[1] > d.Size {
			return nil, nil
		}
		end = r[1]
	}
	return &d, nil
}

// apply adds to a copy what its description says.
func (d *description) apply(c *Copy) {
	c.Path, c.Reason, c.Time, c.Evidence = string(d.Path), d.Reason, d.Time, Edited
	if o := d.Owner; o != nil {
		c.Owner = &volume.Owner{Mode: o.Mode, UID: o.UID, GID: o.GID}
	}
	if d.Size != c.Size || d.Mtime != c.info.ModTime().UnixNano() {
		return
	}
	c.Evidence = Recorded
	for _, r := range d.Real {
		c.Real = sparse.Append(c.Real, r[0], r[1])
	}
}
