package cluster

import (
	"slices"
	"testing"

	"golang.org/x/sync/errgroup"

	"softwired/internal/subscribers/bindings"
	"softwired/internal/testkit/member"
)

func TestAnIntentIsReadWholeOrNotAtAllWhileAnotherRelayEndsIt(t *testing.T) {
	url := member.Start(t)
	writer, reader := join(t, url), join(t, url)
	lock, err := writer.Lock(t.Context(), writer.mark)
	must(t, err)
	defer lock.Release()
	want := []bindings.Change{holder(1, 1), holder(2, 1)}

	const rounds = 50
	seen := make(chan struct{})
	group, ctx := errgroup.WithContext(t.Context())
	group.Go(func() error {
		for range rounds {
			if err := writer.WriteIntent(ctx, writer.mark, lock, want); err != nil {
				return err
			}
			select {
			case <-seen:
			case <-ctx.Done():
			}
			if err := writer.EndIntent(ctx, lock); err != nil {
				return err
			}
		}
		return nil
	})
	group.Go(func() error {
		for round := 0; round < rounds; {
			got, err := reader.ReadIntent(ctx)
			if err != nil {
				return err
			}
			if len(got) == 0 {
				continue
			}
			if !slices.Equal(got, want) {
				t.Errorf("got %v, want %v", got, want)
			}
			select {
			case seen <- struct{}{}:
				round++
			default:
			}
		}
		return nil
	})
	must(t, group.Wait())
}
