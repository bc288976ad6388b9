package ledger

import (
	"bytes"
	"fmt"
	"os/exec"
	"strings"
)

// database commits rows to SQLite, and keeps the newest.
type database struct {
	journal   string
	committed int // the highest row that was promised
}

const (
	keptRows = 300
	payload  = `printf('%.*c', 100 + id * 7919 % 6000, char(65 + id % 26))`
)

func sqlite(dir, script string) (string, error) {
	out, err := exec.Command("sqlite3", "-bail", dir+"/db", script).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("sqlite3: %w: %s", err, out)
	}
	return strings.TrimSpace(string(out)), nil
}

func (d *database) prepare(dir string) error {
	_, err := sqlite(dir, "PRAGMA journal_mode="+d.journal+"; CREATE TABLE rows(id INTEGER PRIMARY KEY, body TEXT);")
	return err
}

func (d *database) run(dir string, s *shift) error {
	var complaints bytes.Buffer
	cmd := exec.Command("sqlite3", "-bail", "-cmd", "PRAGMA synchronous=EXTRA", dir+"/db")
	cmd.Stderr = &complaints
	in, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	out, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	transaction := fmt.Sprintf(`BEGIN;
		INSERT INTO rows SELECT id, %s FROM (SELECT coalesce(max(id), 0) + 1 AS id FROM rows);
		DELETE FROM rows WHERE id <= (SELECT max(id) FROM rows) - %d;
		COMMIT;
		SELECT max(id) FROM rows;`, payload, keptRows)
	err = s.repeat(func() error {
		if _, err := fmt.Fprintln(in, transaction); err != nil {
			return err
		}
		var id int
		_, err := fmt.Fscanln(out, &id)
		return s.promised(err, func() { d.committed = id })
	})
	in.Close()
	if exit := cmd.Wait(); exit != nil {
		return fmt.Errorf("sqlite3: %w: %s", exit, &complaints)
	}
	return err
}

func (d *database) verify(dir string) error {
	out, err := sqlite(dir, fmt.Sprintf(`PRAGMA integrity_check;
		SELECT coalesce(max(id), 0), count(*) FROM rows WHERE body = %s;`, payload))
	if err != nil {
		return err
	}
	var newest, sound int
	if _, err := fmt.Sscanf(out, "ok\n%d|%d", &newest, &sound); err != nil {
		return fmt.Errorf("integrity_check: %s", out)
	}
	if newest < d.committed || sound != min(newest, keptRows) {
		return fmt.Errorf("%d sound rows up to %d, but row %d was committed", sound, newest, d.committed)
	}
	return nil
}
