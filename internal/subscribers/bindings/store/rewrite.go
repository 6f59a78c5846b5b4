package store

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"syscall"

	"softwired/internal/store/boltfile"
)

// maxAtOnce is how many changes go into one transaction. bbolt gathers a transaction's new records in one
// array, and Go cannot interrupt the copying of that, so with a million a collection would stop the workers for 0.1 s.
const maxAtOnce = 1 << 14

// rewrite makes a large update in several transactions on a copy, which then takes the file's name.
// A crash thus leaves all of the update or none. If it fails, nothing has changed.
func (s *Store) rewrite(u *update) error {
	path, name, err := s.clearDraft()
	if err != nil {
		return err
	}
	defer os.Remove(name)
	if err = copyFile(path, name); err != nil {
		return err
	}
	draft := *s
	draft.path = name
	draft.file = boltfile.Guard{}
	if err = draft.open(name); err != nil {
		return err
	}
	for rest := u.order; len(rest) > 0 && err == nil; {
		n := min(maxAtOnce, len(rest))
		for n < len(rest) && rest[n].ip() == rest[n-1].ip() { // the Log takes an address's events together
			n++
		}
		err = draft.commit(u, rest[:n])
		rest = rest[n:]
	}
	if err == nil {
		err = os.Rename(name, path)
	}
	if err != nil {
		draft.Close()
		return err
	}
	s.Close()
	draft.path = s.path
	*s = draft
	return nil
}

// clearDraft returns the store's real name and that of its copy, and removes any copy that a crash has left.
func (s *Store) clearDraft() (path, draft string, err error) {
	if path, err = filepath.EvalSymlinks(s.path); err == nil {
		draft = path + ".new"
		_ = os.Remove(draft)
	}
	return path, draft, err
}

// copyFile makes a new file with the bytes, owner and permissions of another.
func copyFile(from, to string) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	info, err := source.Stat()
	if err != nil {
		return err
	}
	file, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	if _, err := io.Copy(file, source); err != nil {
		return err
	}
	owner := info.Sys().(*syscall.Stat_t)
	return errors.Join(file.Chown(int(owner.Uid), int(owner.Gid)), file.Chmod(info.Mode()), file.Sync())
}

// syncName makes a rewrite last. If that fails, nobody knows which file a restart will find, so neither may
// take more writes.
func (s *Store) syncName() error {
	path, err := filepath.EvalSymlinks(s.path)
	if err == nil {
		err = boltfile.SyncFolder(filepath.Dir(path))
	}
	if err != nil {
		s.Close()
		return fmt.Errorf("%s: the change may or may not be stored: %w; check the disk, and restart the relay",
			s.path, err)
	}
	return nil
}
