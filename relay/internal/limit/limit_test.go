package limit

import (
	"math/rand/v2"
	"testing"
	"time"

	"softwired/rules"
)

func TestABucketAllowsItsBurstAndThenItsRate(t *testing.T) {
	var b Bucket
	for _, step := range []struct {
		at   time.Duration
		want int
	}{{0, 5}, {9 * time.Millisecond, 0}, {30 * time.Millisecond, 3}, {time.Hour, 5}} {
		got := 0
		for b.Allow(Rate{Interval: 10 * time.Millisecond, Burst: 5}, step.at) {
			got++
		}
		if got != step.want {
			t.Errorf("at %v it allowed %d, want %d", step.at, got, step.want)
		}
	}
}

func TestOnePartyCannotUseAllOfASharedBudget(t *testing.T) {
	var s Shared
	for owner, want := range []int{4, 4, 2, 0} {
		got := 0
		for range 100 {
			if s.Allow(Rate{time.Second, 10}, Rate{time.Second, 4}, uint64(owner)<<60, 0) {
				got++
			}
		}
		if got != want {
			t.Errorf("party %d got %d, want %d", owner, got, want)
		}
	}
}

func TestAddressesThatCollideUnderOneKeyPartUnderAnother(t *testing.T) {
	known := NewHasher(1)
	secret := NewHasher(2)
	places := map[uint64]bool{}
	for i, found := uint64(0), 0; found < 100; i++ {
		if a := (rules.Addr{Hi: 0x20010db8<<32 | i}); known.Hash(a, 0)>>54 == 0 {
			found++
			places[secret.Hash(a, 0)>>54] = true
		}
	}
	if len(places) < 85 {
		t.Errorf("100 addresses took %d places", len(places))
	}
}

func TestAShedderThinsOnlyTheGreedy(t *testing.T) {
	var s Shedder
	offer := func(owner uint64, n int) (taken int) {
		for item := range uint64(n) {
			if !s.Refuses(owner<<56, item*0x9e3779b97f4a7c15) {
				taken++
			}
		}
		return taken
	}
	offer(1, 10000)
	offer(2, 100)
	s.Review(1100)
	greedy, modest := offer(1, 10000), offer(2, 100)
	if greedy < 950 || greedy > 1050 || modest != 100 {
		t.Errorf("it took %d and %d, want about 1000 and all", greedy, modest)
	}
}

func TestForeseeSaysWhatAllowWillDo(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	seen := map[Outlook]int{}
	for _, perSecond := range []int{10, 2500, 100_000} {
		var asked, foreseen Common
		asked.Set(perSecond)
		foreseen.Set(perSecond)
		var asking, foreseeing Share
		now := time.Duration(0)
		for range 5000 {
			now += time.Duration(random.IntN(2000)) * time.Microsecond
			n := 1 + random.IntN(256)
			outlook := foreseeing.Foresee(&foreseen, n, now)
			seen[outlook]++
			passed := 0
			for range n {
				if asking.Allow(&asked, now) {
					foreseeing.Spend(&foreseen, 1, now)
					passed++
				}
			}
			if (outlook == AllPass) != (passed == n) || (outlook == NonePass) != (passed == 0) {
				t.Fatalf("at %d a second the outlook was %d, and %d of %d passed", perSecond, outlook, passed, n)
			}
		}
	}
	if len(seen) != 3 {
		t.Errorf("the outlooks were only %v", seen)
	}
}
