package mgmt

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

// Listen makes the socket, for its owner alone. It replaces one that a dead process left.
func Listen(path string) (net.Listener, error) {
	listener, err := listen(path)
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS) {
		return nil, fmt.Errorf("socket %s: permission denied; run as root, or name a path that you may write", path)
	}
	if err != nil {
		return nil, fmt.Errorf("socket %s: %w, or name another path", path, err)
	}
	return listener, nil
}

func listen(path string) (net.Listener, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, fmt.Errorf("%w; make the folder", err)
	}
	// Of two that start at once, the second must not take the first's new socket for a stale one.
	if folder, err := os.Open(filepath.Dir(path)); err == nil {
		defer folder.Close()
		for tries := 0; tries < 100 &&
			syscall.Flock(int(folder.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) != nil; tries++ {
			time.Sleep(10 * time.Millisecond)
		}
	}
	if err := removeStale(path); err != nil {
		return nil, err
	}
	// The file takes the socket's own mode, so there is no moment at which others may connect.
	config := net.ListenConfig{Control: func(_, _ string, conn syscall.RawConn) (err error) {
		return errors.Join(conn.Control(func(fd uintptr) { err = syscall.Fchmod(int(fd), 0o600) }), err)
	}}
	listener, err := config.Listen(context.Background(), "unix", path)
	if err != nil {
		return nil, fmt.Errorf("%w; check the path", err)
	}
	return listener, nil
}

func removeStale(path string) error {
	info, err := os.Lstat(path)
	if err != nil {
		return nil // if it is not just absent, listening will say so
	}
	if info.Mode().Type() != fs.ModeSocket {
		return errors.New("a file that is no socket is in the way; move it")
	}
	conn, err := net.DialTimeout("unix", path, time.Second)
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return os.Remove(path)
	case errors.Is(err, fs.ErrPermission):
		return err
	case err == nil:
		conn.Close()
	}
	return errors.New("another process is already listening there; stop it")
}
