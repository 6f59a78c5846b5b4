package fleet

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"time"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/fleet/members"
	"softwired/internal/store/etcd"
)

// A comparison is how the relay's config stands to those of the others.
type comparison struct {
	warning     string
	differences []string
	pair        [2]string // the fingerprints that those are between

	published    string // the blob that has this relay's outline
	publishedFor string // its fingerprint
	lease        etcd.Lease
}

// compare keeps the comparison up to date until ctx ends. While etcd is away, its last word stands.
func (a *Agent) compare(ctx context.Context) {
	const afterRollout = 2 * time.Second
	var rolling time.Time
	a.mirror.Changed.Each(ctx, func() {
		revision, underWay := a.Rollouts.Plan()
		if underWay != nil && (underWay.Phase == api.Watching || underWay.Phase == api.Spreading) {
			rolling = time.Now() // relays are meant to differ now
		}
		if a.mirror.Lost() > 0 || time.Since(rolling) <= afterRollout {
			return
		}
		next := a.compareWith(ctx, a.members.Live(), revision)
		if last := a.compared.Swap(&next); !reflect.DeepEqual(*last, next) {
			a.mirror.Changed.Notify() // so that the relay's record says so
		}
	})
}

// rival returns a relay of the other config that has the most backing, and whether that has as much as the own one.
// The fleet's shared config outweighs any number of relays that have their own.
func rival(own string, live []members.Member, revision int) (other *members.Member, isBacked bool) {
	backing := map[string]int{}
	for _, m := range live {
		backing[m.Fingerprint]++
		if revision > 0 && m.Revision == revision {
			backing[m.Fingerprint] += len(live)
		}
	}
	for i, m := range live {
		isBetter := other == nil || backing[m.Fingerprint] > backing[other.Fingerprint]
		if m.Fingerprint != own && m.Fingerprint != "" && isBetter {
			other = &live[i]
		}
	}
	return other, other != nil && backing[other.Fingerprint] >= backing[own]
}

func (a *Agent) compareWith(ctx context.Context, live []members.Member, revision int) comparison {
	state := a.relay.State()
	self := a.members.Self()
	last := *a.compared.Load()
	at := slices.IndexFunc(live, func(m members.Member) bool { return m.Fingerprint == state.Fingerprint })
	isListed := slices.ContainsFunc(live, func(m members.Member) bool {
		return m.ID == self.ID && m.Fingerprint == state.Fingerprint
	})
	if !isListed {
		return last
	}
	other, isBacked := rival(state.Fingerprint, live, revision)
	next := comparison{published: last.published, publishedFor: last.publishedFor, lease: last.lease}
	// An outline can be large, so only the first relay of each config sends it, and only while there are several.
	mustPublish := other != nil && state.Fingerprint != "" && live[at].ID == self.ID
	if last.published != "" && (!mustPublish || last.publishedFor != state.Fingerprint || last.lease != self.Lease) {
		_, _ = a.mirror.Commit(ctx, nil, a.mirror.DeleteBlob(last.published)) // or it ends with the lease
		next = comparison{}
	}
	if mustPublish && next.published == "" && self.Lease != etcd.NoLease {
		name := "outline-" + rand.Text()
		encoded, _ := json.Marshal(state.Outline) // text cannot fail
		if a.mirror.PutBlob(ctx, name, encoded, self.Lease) == nil {
			next = comparison{published: name, publishedFor: state.Fingerprint, lease: self.Lease}
		}
	}
	if !isBacked || state.Fingerprint == "" {
		return next
	}
	next.pair = [2]string{other.Fingerprint, state.Fingerprint}
	next.differences = last.differences
	if next.pair != last.pair || len(last.differences) == 0 {
		next.differences = a.differences(ctx, other.Outline, state.Outline)
	}
	first := strings.Join(next.differences[:min(len(next.differences), 3)], "; ")
	next.warning = fmt.Sprintf("its config differs from that of %s (%s); see softwired fleet status, and mend that",
		other.Name, cmp.Or(first, "being compared"))
	return next
}

// differences returns those from the outline in a blob to another, or none if that cannot be read yet.
func (a *Agent) differences(ctx context.Context, blob string, own config.Outline) []string {
	const maxLines = 20
	if blob == "" {
		return nil
	}
	var theirs config.Outline
	encoded, err := a.mirror.Blob(ctx, blob)
	if err != nil || json.Unmarshal(encoded, &theirs) != nil {
		return nil
	}
	return theirs.Diff(own, maxLines)
}
