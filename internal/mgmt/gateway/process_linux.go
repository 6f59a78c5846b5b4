package gateway

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// The descriptors that a Keeper passes, after the three standard ones.
const socketFD, relayFD = 3, 4

// Main is the gateway's process. Its settings come on standard input, and it ends when that does.
func Main() error {
	_ = os.WriteFile("/proc/self/comm", []byte("softwired-api"), 0) // or ps would call it exe
	if err := closeInherited(); err != nil {
		return err
	}
	if err := dropRoot(); err != nil {
		return err
	}
	listener, errListener := net.FileListener(os.NewFile(socketFD, "listener"))
	toRelay, errRelay := net.FileConn(os.NewFile(relayFD, "relay"))
	if cmp.Or(errListener, errRelay) != nil {
		return errors.New("only a relay starts this; add [api] to its config")
	}
	g := New(toRelay)
	ended := make(chan error, 2)
	go func() {
		settings := json.NewDecoder(os.Stdin)
		for isFirst := true; ; isFirst = false {
			var s Settings
			err := settings.Decode(&s)
			if err == nil {
				err = g.Use(&s)
			}
			if err != nil {
				ended <- err
				return
			}
			if isFirst {
				go func() { ended <- g.Serve(listener) }()
			}
		}
	}()
	if err := <-ended; !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

// closeInherited closes what DPDK has opened in the relay, such as its NICs and its huge pages.
// All that Go has opened in this process is marked to close on exec, and all that it inherited is not.
func closeInherited() error {
	entries, err := os.ReadDir("/proc/self/fd")
	for _, entry := range entries {
		fd, _ := strconv.Atoi(entry.Name())
		flags, errFlags := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0)
		if fd > relayFD && errFlags == nil && flags&unix.FD_CLOEXEC == 0 {
			unix.Close(fd)
		}
	}
	return err
}

// dropRoot becomes the user nobody. The kernel then lets no other process of that user read this one's memory.
func dropRoot() error {
	const nobody = 65534
	if os.Geteuid() != 0 {
		return nil
	}
	if err := errors.Join(syscall.Setgroups(nil), syscall.Setgid(nobody), syscall.Setuid(nobody)); err != nil {
		return fmt.Errorf("it cannot become the user nobody (%w); give the relay CAP_SETUID and CAP_SETGID", err)
	}
	return nil
}
