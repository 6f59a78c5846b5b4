package history

import (
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"softwired/internal/api"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/subscribers/bindings/store"
	"softwired/internal/testkit/fakeclock"
	"softwired/rules"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var start = time.Now().Add(-1000 * time.Hour)

func hour(n float64) time.Time { return start.Add(time.Duration(n * float64(time.Hour))) }

// A recording is a history whose relay has been running since the start.
type recording struct {
	*History
	now *fakeclock.Clock
}

func (h recording) runUntil(at time.Time) {
	h.now.Pass(at.Sub(h.now.Pass(0)))
	must(0, h.Record(true))
}

func configure(h recording, at time.Time, list ...rules.Binding) {
	h.runUntil(at)
	d := rules.Domain{Name: "lw", Mode: rules.LW4o6, BRAddress: netip.MustParseAddr("2001:db8::1"), Bindings: list}
	must(0, h.Prepare(must(rules.Build([]rules.Domain{d})))())
	must(0, h.Record(true))
}

func open(t testing.TB, keep time.Duration) recording {
	dir := t.TempDir()
	s := must(store.Open(dir))
	now := fakeclock.New(start.Add(-time.Second))
	h := recording{must(Open(Options{Dir: dir, Store: s, Keep: keep, Clock: now.Read})), now}
	s.Stamp = h.Stamp
	t.Cleanup(s.Close)
	t.Cleanup(h.Close)
	configure(h, start)
	return h
}

func binding(psid, length int, holder byte) rules.Binding {
	return rules.Binding{
		IPv4:       [4]byte{192, 0, 2, 1},
		IPv6:       [16]byte{0x3f, 0xff, 15: holder},
		PSID:       uint16(psid),
		PSIDLength: uint8(length),
	}
}

func change(b rules.Binding, removal string, at time.Time) bindings.Change {
	return bindings.Change{
		Record:  bindings.Record{Binding: b, Domain: "lw", Source: bindings.FromAPI},
		Removal: removal,
		When:    bindings.When{At: at.UnixNano()},
	}
}

var shared = netip.MustParseAddr("192.0.2.1")

// At asks one question.
func (h *History) At(lock sync.Locker, ip netip.Addr, port int, at time.Time) (Moment, error) {
	questions := []Question{{IP: ip, Port: port, At: at}}
	h.Answer(lock, questions)
	return questions[0].Moment, questions[0].Err
}

func (m Moment) holder(ip netip.Addr, port int) (rules.Subscriber, error) {
	if m.Bound != nil {
		return *m.Bound, nil
	}
	return m.Table.Holder(ip, port)
}

// holderAt returns the last byte of the holder's address, or 0 for nobody.
func holderAt(h recording, port int, at time.Time) (byte, Moment, error) {
	m, err := h.At(&sync.Mutex{}, shared, port, at)
	if err != nil {
		return 0, m, err
	}
	s, _ := m.holder(shared, port)
	return s.OuterAddress.As16()[15], m, nil
}

func TestThePastIsWhatHappened(t *testing.T) {
	h := open(t, 2000*time.Hour)
	random := rand.New(rand.NewPCG(1, 2))
	var quarters [4]rules.Binding // who has each quarter of the ports
	var past [][4]rules.Binding
	for step := range 200 {
		length := random.IntN(3)
		b := binding(random.IntN(1<<length), length, byte(1+step))
		removal := ""
		for _, held := range quarters[int(b.PSID)<<(2-length):][:4>>length] {
			if held != (rules.Binding{}) {
				b, removal = held, "gone"
			}
		}
		must(0, h.store.Write(bindings.These(change(b, removal, hour(float64(step)+0.1))), store.Mark{}))
		for i := range 4 >> b.PSIDLength {
			quarters[int(b.PSID)<<(2-b.PSIDLength)+i] = map[string]rules.Binding{"": b}[removal]
		}
		past = append(past, quarters)
	}
	h.runUntil(hour(1000))
	for step, then := range past {
		for quarter, want := range then {
			got, m, err := holderAt(h, quarter<<14+5, hour(float64(step)+0.5))
			if err != nil || got != want.IPv6[15] || !m.Changed.IsZero() {
				t.Fatalf("step %d, quarter %d: got %d, want %d; %v, %v",
					step, quarter, got, want.IPv6[15], err, m.Changed)
			}
		}
	}
}

func TestWhatIsNotKnownIsSaidSo(t *testing.T) {
	h := open(t, 100*time.Hour)
	configure(h, hour(1), binding(1, 1, 1))
	configure(h, hour(2), binding(1, 1, 2))
	missed := change(binding(0, 1, 3), "", hour(20))
	missed.When.Earliest = hour(10).UnixNano()
	must(0, h.store.Write(bindings.These(missed), store.Mark{}))

	h.runUntil(hour(50))
	if got, m, _ := holderAt(h, 40000, hour(1.99)); got != 1 || m.Changed.Sub(hour(2)).Abs() > time.Second {
		t.Errorf("just before a change: %d, %v", got, m.Changed)
	}
	for name, at := range map[string]time.Time{
		"before it began": hour(-1), "while out of touch": hour(15), "in the future": hour(51),
	} {
		if got, _, err := holderAt(h, 2000, at); api.KindOf(err) != api.Unknown {
			t.Errorf("%s: %d, %v", name, got, err)
		}
	}
	h.runUntil(hour(150))
	must(0, h.Maintain())
	_, _, err := holderAt(h, 40000, hour(1.5))
	if got, _, _ := holderAt(h, 40000, hour(60)); got != 2 || api.KindOf(err) != api.Unknown {
		t.Errorf("once the early hours are forgotten: %d, %v", got, err)
	}
	must(0, h.store.Past(shared.As4(), 0, func(e *store.Event) bool {
		t.Errorf("it still has %+v", e)
		return false
	}))
}

// A countingLock counts how often it is taken.
type countingLock struct{ taken int }

func (l *countingLock) Lock() { l.taken++ }
func (*countingLock) Unlock() {}

func TestTablesAreBuiltOnceAndWithoutTheLock(t *testing.T) {
	h := open(t, 100*time.Hour)
	h.runUntil(hour(1))
	moved := rules.Domain{Name: "lw", Mode: rules.LW4o6, BRAddress: netip.MustParseAddr("2001:db8::2")}
	must(0, h.Prepare(must(rules.Build([]rules.Domain{moved})))())
	h.runUntil(hour(2))
	for _, builds := range []int{2, 0} {
		var lock countingLock
		must(h.At(&lock, shared, 2000, hour(1.01)))
		if lock.taken != 1+builds {
			t.Errorf("it let go of the lock for %d tables, want %d", lock.taken-1, builds)
		}
	}
}

// BenchmarkTenMillion looks up the earliest holders, which is the most work, among ten million past bindings.
func BenchmarkTenMillion(b *testing.B) {
	const addresses, each, rounds = 1 << 12, 64, 40
	h := open(b, 2000*time.Hour)
	for round := range 2 * rounds {
		must(0, h.store.Write(bindings.Changes{Len: addresses * each, At: func(i int) bindings.Change {
			one := binding(i%each, 6, byte(1+round/2))
			one.IPv4 = [4]byte{100, 64, byte(i / each >> 8), byte(i / each)}
			return change(one, []string{"", "gone"}[round%2], hour(float64(1+round)))
		}}, store.Mark{}))
	}
	h.runUntil(hour(1000))
	for i := 0; b.Loop(); i++ {
		ip := netip.AddrFrom4([4]byte{100, 64, byte(i >> 8 & 15), byte(i)})
		s, err := must(h.At(&sync.Mutex{}, ip, 5000, hour(1.5))).holder(ip, 5000)
		if err != nil || s.OuterAddress.As16()[15] != 1 {
			b.Fatal(s, err)
		}
	}
}

func TestNamingACustomerChangesNoHolder(t *testing.T) {
	h := open(t, 100*time.Hour)
	b := binding(0, 0, 1)
	configure(h, hour(0))
	named := change(b, "", hour(2))
	named.Customer = "Ada"
	for i, changes := range [][]bindings.Change{{change(b, "", hour(1))}, {change(b, "renamed", hour(2)), named}} {
		h.runUntil(hour(float64(1 + i)))
		must(0, h.store.Write(bindings.These(changes...), store.Mark{}))
	}
	h.runUntil(hour(3))
	for _, at := range []float64{1.01, 1.99, 2.01} {
		if holder, m, err := holderAt(h, 80, hour(at)); holder != 1 || m.Changed.IsZero() == (at == 1.01) {
			t.Errorf("at %v: %d, %v, %v", at, holder, m.Changed, err)
		}
	}
}

func TestAKilledRelayAnswersOnlyForWhatItsClusterConfirmed(t *testing.T) {
	h := open(t, 100*time.Hour)
	configure(h, hour(1), binding(0, 0, 1))
	h.runUntil(hour(2))
	h.Confirm(h.Stamp())
	h.runUntil(hour(2).Add(2 * time.Second))

	left := t.TempDir()
	must(0, os.CopyFS(left, os.DirFS(filepath.Dir(h.path))))
	s := must(store.Open(left))
	defer s.Close()
	h.now.Pass(time.Minute)
	after := recording{must(Open(Options{Dir: left, Store: s, Keep: 100 * time.Hour, Clock: h.now.Read})), h.now}
	defer after.Close()
	if holder, _, err := holderAt(after, 80, hour(2).Add(-time.Second)); holder != 1 {
		t.Error(holder, err)
	}
	if holder, _, err := holderAt(after, 80, hour(2).Add(time.Second)); api.KindOf(err) != api.Unknown {
		t.Error(holder, err)
	}
}
