package cluster

import (
	"slices"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"softwired/internal/subscribers/bindings"
	"softwired/internal/testkit/member"
)

func TestAnIntentIsReadWholeOrNotAtAllWhileAnotherRelayFilesIt(t *testing.T) {
	url := member.Start(t)
	writer, reader := join(t, url), join(t, url)
	lock, err := writer.Lock(t.Context(), writer.mark)
	must(t, err)
	defer lock.Release()

	const count = 2*MaxChanges + 1
	var filing errgroup.Group
	var isDone atomic.Bool
	filing.Go(func() error {
		defer isDone.Store(true)
		for psid := range 20 {
			var changes []bindings.Change
			for host := range count {
				changes = append(changes, bindings.Change{Record: holder(host, psid).Record, Removal: Replaced},
					holder(host, psid+1))
			}
			if _, err := writer.WriteIntent(t.Context(), writer.mark, lock, changes); err != nil {
				return err
			}
			if err := writer.FinishIntent(t.Context(), writer.mark, lock); err != nil {
				return err
			}
		}
		return nil
	})
	for isLast := false; !isLast; {
		isLast = isDone.Load()
		has := reader.reread().has
		isMixed := slices.ContainsFunc(has, func(c bindings.Change) bool { return c.PSID != has[0].PSID })
		if isMixed || len(has) != count && (len(has) > 0 || isLast) {
			t.Errorf("it has %d bindings, mixed: %v", len(has), isMixed)
		}
	}
	must(t, filing.Wait())
}
