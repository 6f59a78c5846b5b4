package ce

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"
)

// A lease is something that a DHCP server has granted for a time.
type lease[T any] struct {
	value              T
	renew, rebind, end time.Time
}

// A leaseFunc gets leases. With an old one it renews, from any server if rebinding is set.
type leaseFunc[T any] func(ctx context.Context, old *lease[T], rebinding bool) (*lease[T], error)

// errRefused is a lessor's error when the server has taken the lease back.
var errRefused = errors.New("the server refuses the lease")

// A slowDown is a failure after which the server wishes the pauses to grow longer than usual.
type slowDown struct {
	error
	longest time.Duration
}

// hold keeps a lease until ctx ends. It calls changed with each that is granted, and with nil when one ends.
func hold[T any](ctx context.Context, ask leaseFunc[T], changed func(*T), failed func(error)) {
	var held *lease[T]
	pause := time.Second
	for ctx.Err() == nil {
		next, err := ask(ctx, held, held != nil && time.Now().After(held.rebind))
		wake := time.Now().Add(pause + rand.N(pause/4))
		switch {
		case ctx.Err() != nil:
			return
		case err == nil:
			held = next
			pause = time.Second
			wake = next.renew
			changed(&held.value)
		case held != nil && (errors.Is(err, errRefused) || time.Now().After(held.end)):
			held = nil
			pause = time.Second
			wake = time.Now()
			changed(nil)
			failed(err)
		default:
			asked := &slowDown{longest: time.Minute}
			errors.As(err, &asked)
			pause = min(2*pause, asked.longest)
			if held != nil && time.Now().Before(held.rebind) && held.rebind.Before(wake) {
				wake = held.rebind
			}
			if held != nil && held.end.Before(wake) {
				wake = held.end
			}
			failed(err)
		}
		sleep(ctx, time.Until(wake))
	}
}

// timed returns a lease with the usual times to renew, unless the server gave its own.
func timed[T any](value T, t1, t2, lifetime time.Duration) *lease[T] {
	if t1 <= 0 || t1 > lifetime {
		t1 = lifetime / 2
	}
	if t2 < t1 || t2 > lifetime {
		t2 = max(t1, lifetime/8*7)
	}
	now := time.Now()
	return &lease[T]{value, now.Add(max(t1, time.Second)), now.Add(t2), now.Add(lifetime)}
}

var everybody4 = netip.AddrFrom4([4]byte{255, 255, 255, 255})

// exchange sends a request a few times, until accept takes a reply.
func exchange(
	ctx context.Context,
	conn *net.UDPConn,
	to netip.AddrPort,
	request func() []byte,
	accept func([]byte) bool,
) error {
	for wait := time.Second; wait <= 2*time.Second && ctx.Err() == nil; wait *= 2 {
		if _, err := conn.WriteToUDPAddrPort(request(), to); err != nil {
			return err
		}
		// After a power cut, the CEs of a street must not all ask in step.
		if listen(ctx, conn, to, time.Now().Add(wait+rand.N(wait/10)), accept) {
			return nil
		}
	}
	return errors.New("no server answers")
}

// listen reports whether accept took a reply from a server in time.
func listen(ctx context.Context, conn *net.UDPConn, to netip.AddrPort, until time.Time, accept func([]byte) bool) bool {
	_ = conn.SetReadDeadline(until)
	defer context.AfterFunc(ctx, func() { _ = conn.SetReadDeadline(time.Now()) })()
	isToAll := to.Addr().IsMulticast() || to.Addr() == everybody4
	buffer := make([]byte, 1<<16)
	for ctx.Err() == nil {
		n, from, err := conn.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			break
		}
		if err == nil && (isToAll || from == to) && accept(buffer[:n]) {
			return true
		}
	}
	return false
}

// sleep reports whether ctx has outlasted the pause.
func sleep(ctx context.Context, pause time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(pause):
	}
	return ctx.Err() == nil
}

// inBackground runs f until the result is called, which waits for it.
func inBackground(ctx context.Context, f func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() { f(ctx) })
	return func() {
		cancel()
		running.Wait()
	}
}
