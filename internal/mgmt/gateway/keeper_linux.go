package gateway

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"reflect"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"softwired/internal/config/model"
	"softwired/internal/sys/wait"
)

// A Keeper is the relay's side: it starts the gateway, gives it its settings, and starts another if it ends.
type Keeper struct {
	socket   *os.File // on which the gateway accepts; the relay never does
	trust    *trust
	starting atomic.Pointer[string] // why the gateway is not running
	renewing atomic.Pointer[string] // what is wrong with its certificate
}

// Listen checks an [api], and takes its port.
func Listen(a *model.API) (*Keeper, error) {
	k := &Keeper{}
	s, err := read(a)
	if err == nil {
		k.trust, err = s.parse()
	}
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", a.Listen)
	if err != nil {
		return nil, fmt.Errorf("[api]: %w; use a free port on an address of this host", err)
	}
	defer listener.Close()
	k.socket, err = listener.(*net.TCPListener).File()
	return k, err
}

// Close gives up the port.
func (k *Keeper) Close() { k.socket.Close() }

// Fault says what is wrong with the remote API, or is empty.
func (k *Keeper) Fault() string { return *cmp.Or(k.starting.Load(), k.renewing.Load(), new("")) }

// Run keeps a gateway running until ctx ends. Each gets a new server, and current returns the [api] that is in use.
func (k *Keeper) Run(ctx context.Context, newServer func() *http.Server, current func() *model.API) {
	for ctx.Err() == nil {
		err := k.runOne(ctx, newServer(), current)
		k.starting.Store(new(fmt.Sprintf("the process that serves [api] ended, and is being restarted: %v", err)))
		wait.Sleep(ctx, time.Second)
	}
}

func (k *Keeper) runOne(ctx context.Context, server *http.Server, current func() *model.API) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	own, theirs, err := socketPair()
	if err != nil {
		return err
	}
	defer own.Close()
	var lastWords bytes.Buffer
	cmd := exec.CommandContext(ctx, "/proc/self/exe", Command)
	cmd.Args[0] = "softwired"
	cmd.Dir = "/"
	cmd.Env = []string{"GOMAXPROCS=2", "LD_LIBRARY_PATH=" + os.Getenv("LD_LIBRARY_PATH")}
	cmd.ExtraFiles = []*os.File{k.socket, theirs}
	cmd.Stderr = &firstBytes{&lastWords}
	cmd.SysProcAttr = &unix.SysProcAttr{Setsid: true} // so that Ctrl-C is for the relay alone
	settings, err := cmd.StdinPipe()
	if err == nil {
		err = startWithoutPrivileges(cmd)
	}
	theirs.Close()
	if err != nil {
		return err
	}

	var running sync.WaitGroup
	server.BaseContext = func(net.Listener) context.Context { return ctx } // ends traces
	server.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateClosed {
			cancel()
		}
	}
	running.Go(func() { _ = server.Serve(&oneConnection{own, ctx.Done()}) })
	running.Go(func() { k.renew(ctx, settings, current) })
	err = cmd.Wait()
	cancel()
	server.Close()
	running.Wait()
	firstLine, _, _ := strings.Cut(lastWords.String(), "\n")
	return fmt.Errorf("%w. %s", cmp.Or(err, io.EOF), firstLine)
}

// startWithoutPrivileges starts a process that inherits no capability, and can gain none. If it starts as root,
// it gives that up itself. These settings are a thread's, so they are made on one that then ends.
func startWithoutPrivileges(cmd *exec.Cmd) error {
	started := make(chan error)
	go func() {
		runtime.LockOSThread()
		err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
		if err == nil {
			err = unix.Prctl(unix.PR_CAP_AMBIENT, unix.PR_CAP_AMBIENT_CLEAR_ALL, 0, 0, 0)
		}
		if err == nil {
			err = cmd.Start()
		}
		started <- err
	}()
	return <-started
}

// renew sends the settings, and again whenever the files or the config change. The gateway ends when the pipe does.
func (k *Keeper) renew(ctx context.Context, pipe io.WriteCloser, current func() *model.API) {
	const checkEvery = 250 * time.Millisecond
	defer pipe.Close()
	var sent *Settings
	var badSince time.Time
	for started := time.Now(); ; {
		if err := k.refresh(current()); err == nil {
			badSince = time.Time{}
			k.setRenewing(k.trust.expiry(time.Now()))
		} else if badSince.IsZero() {
			badSince = time.Now() // two files cannot be replaced at the same moment
		} else if time.Since(badSince) > 2*time.Second {
			k.setRenewing(err.Error() + ". The last good files are still in use")
		}
		if sent != k.trust.Settings && json.NewEncoder(pipe).Encode(k.trust.Settings) != nil {
			return
		}
		sent = k.trust.Settings
		if time.Since(started) > 2*time.Second {
			k.starting.Store(nil)
		}
		if !wait.Sleep(ctx, checkEvery) { // nothing says when a file has changed
			return
		}
	}
}

func (k *Keeper) setRenewing(text string) { k.renewing.Store(&text) }

// refresh reads the files. If they are bad it keeps the old ones, and still takes the new names.
func (k *Keeper) refresh(a *model.API) error {
	s, err := read(a)
	if err == nil && reflect.DeepEqual(s, k.trust.Settings) {
		return nil
	}
	var t *trust
	if err == nil {
		t, err = s.parse()
	}
	if err != nil {
		s = &Settings{Cert: k.trust.Cert, Key: k.trust.Key, CA: k.trust.CA, Admins: a.Admins, Readers: a.Readers}
		t = &trust{Settings: s, own: k.trust.own, authorities: k.trust.authorities}
	}
	if !reflect.DeepEqual(s, k.trust.Settings) {
		k.trust = t
	}
	return err
}

func socketPair() (own net.Conn, theirs *os.File, err error) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, err
	}
	first := os.NewFile(uintptr(ends[0]), "gateway")
	defer first.Close()
	own, err = net.FileConn(first)
	return own, os.NewFile(uintptr(ends[1]), "relay"), err
}

// A oneConnection is a listener that has just that.
type oneConnection struct {
	conn net.Conn
	done <-chan struct{}
}

func (l *oneConnection) Accept() (conn net.Conn, err error) {
	conn = l.conn
	l.conn = nil
	if conn == nil {
		<-l.done
		return nil, net.ErrClosed
	}
	return conn, nil
}

func (*oneConnection) Close() error   { return nil }
func (*oneConnection) Addr() net.Addr { return &net.UnixAddr{Name: "gateway", Net: "unix"} }

// firstBytes keeps the start of what is written to it.
type firstBytes struct{ kept *bytes.Buffer }

func (w *firstBytes) Write(b []byte) (int, error) {
	const most = 300
	w.kept.Write(b[:min(len(b), most-w.kept.Len())])
	return len(b), nil
}
