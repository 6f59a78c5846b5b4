package ce

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

// undoScript reads pairs of a value and a path. When its input ends, however the CE did, it writes each back,
// the last first.
const undoScript = `trap '' HUP INT TERM; while read -r value path; do set -- "$value" "$path" "$@"; done
while [ $# -gt 0 ]; do echo "$1" >"$2"; shift 2; done`

// sysctls are the kernel's settings that the CE has changed. A process of its own puts them back, so that
// not even a crash leaves a host forwarding.
type sysctls struct {
	undoer *exec.Cmd
	list   io.WriteCloser
}

// openSysctls waits for the undoer of an earlier CE, which holds a name until it is done.
func openSysctls(name string) (*sysctls, error) {
	address := &net.UnixAddr{Net: "unixgram", Name: "@softwired-" + name}
	held, err := net.ListenUnixgram(address.Net, address)
	for try := 0; err != nil && try < 100; try++ {
		time.Sleep(20 * time.Millisecond)
		held, err = net.ListenUnixgram(address.Net, address)
	}
	if err != nil {
		return nil, fmt.Errorf("%w; stop the CE that has this interface", err)
	}
	defer held.Close()
	file, err := held.File()
	if err != nil {
		return nil, err
	}
	defer file.Close()
	s := &sysctls{undoer: exec.Command("/bin/sh", "-c", undoScript)}
	s.undoer.ExtraFiles = []*os.File{file}
	s.undoer.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if s.list, err = s.undoer.StdinPipe(); err == nil {
		err = s.undoer.Start()
	}
	return s, err
}

// change sets the value at a path, if it is from.
func (s *sysctls) change(path, from, to string) error {
	if now, _ := os.ReadFile(path); strings.TrimSpace(string(now)) != from {
		return nil
	}
	if _, err := fmt.Fprintln(s.list, from, path); err != nil {
		return err
	}
	return os.WriteFile(path, []byte(to), 0)
}

func (s *sysctls) restore() {
	s.list.Close()
	_ = s.undoer.Wait() // an interface may have gone meanwhile
}
