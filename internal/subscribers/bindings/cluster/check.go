package cluster

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"softwired/internal/store/etcd"
	"softwired/internal/subscribers/bindings/store"
)

// A Divergence is the error of a cluster that has lost changes which a relay has.
type Divergence string

func (d Divergence) Error() string { return string(d) }

// HasDiverged reports whether an error is one.
func HasDiverged(err error) bool { return errors.As(err, new(Divergence)) }

// versionSuffix is the version of the keys' layout. It is not that of the store, whose records may gain fields, because
// a relay refuses a cluster of any other version.
const versionSuffix = " v1"

// A State is how the cluster stands.
type State struct {
	Name     string
	Revision int64
	Head     int64 // the revision of the last change

	// While it is halted, Best is the name of the relay whose copy has the most of what etcd lost, if that is not this
	// one, and any relay has come forward.
	Best     string
	IsForked bool // two copies each have lost changes that the other lacks, as after two restores
}

// lineage splits a cluster's name into the part that a reseed keeps, and the time of that.
func lineage(name string) (family string, reseeded int64) {
	family, rest, _ := strings.Cut(strings.TrimSuffix(name, versionSuffix), ".")
	reseeded, _ = strconv.ParseInt(rest, 10, 64)
	return family, reseeded
}

// reseeding is why the cluster is halted during a reseed.
const reseeding = "is being reseeded, or that was cut short"

func (s *State) diverged(how string) error {
	where := "on this relay, once every relay is running"
	if s.IsForked {
		where = "on this relay or " + s.Best + ", which will say how to keep the changes of both"
	} else if s.Best != "" {
		where = "on the relay whose status says so, which is now " + s.Best
	}
	return Divergence(
		fmt.Sprintf("etcd %s, and following it would lose bindings; run softwired binding reseed %s", how, where))
}

// A candidate is a copy that has changes which etcd has lost. A relay whose copy is older than a snapshot cannot tell
// that etcd was restored, and may go on until its revision is the highest. So only candidates are compared.
type candidate struct {
	Relay string
	Mark  store.Mark
	Rival *candidate `json:",omitempty"` // that has changes which this one lacks
}

// findBest makes this relay's copy the best if it has all that the best so far has, and fills in now.Best.
func (c *Cluster) findBest(ctx context.Context, now *State, stored *mvccpb.KeyValue, mark store.Mark, hasLost bool) {
	var best candidate
	if json.Unmarshal(stored.Value, &best) != nil || best.Mark.Cluster != mark.Cluster {
		best = candidate{}
	}
	isOwn := best.Mark.Last() == mark.Last()
	own := candidate{Relay: c.name, Mark: mark, Rival: best.Rival}
	isNews := hasLost && !isOwn
	switch {
	case isNews && mark.Has(best.Mark.Last()):
		if own.Rival != nil && mark.Has(own.Rival.Mark.Last()) {
			own.Rival = nil
		}
		best = own
		isOwn = true
	case isNews && best.Rival == nil && !best.Mark.Has(mark.Last()):
		best.Rival = &own
	default:
		isNews = false
	}
	if isNews {
		value, _ := json.Marshal(best)
		unchanged := c.Unchanged("best", stored.ModRevision)
		isHalted := clientv3.Compare(clientv3.CreateRevision(c.Prefix+"halted"), ">", 0)
		// If this fails, the next check tries again.
		_, _ = c.Txn(ctx, []etcd.Cmp{unchanged, isHalted}, clientv3.OpPut(c.Prefix+"best", string(value)))
	}
	now.IsForked = best.Rival != nil
	switch {
	case !isOwn:
		now.Best = best.Relay
	case now.IsForked:
		now.Best = best.Rival.Relay
	}
}

// Check says whether a copy with this mark is an earlier state of the cluster. If etcd has gone back,
// it halts the cluster, since relays whose copies are older cannot tell. The first relay names the cluster.
// The error is etcd.ErrReadAll if there is no copy yet, or the cluster was reseeded.
func (c *Cluster) Check(ctx context.Context, mark store.Mark) (State, error) {
	var reads []etcd.Op
	for _, key := range []string{"id", "halted", "head", cmp.Or(mark.LastWriter, "head"), "best"} {
		reads = append(reads, clientv3.OpGet(c.Prefix+key))
	}
	answer, err := c.Txn(ctx, nil, reads...)
	if err != nil {
		return State{}, err
	}
	read := func(i int) *mvccpb.KeyValue {
		return append(answer.Responses[i].GetResponseRange().Kvs, &mvccpb.KeyValue{})[0]
	}
	id := read(0)
	halted := read(1)
	lastWriter := read(3)
	now := State{Name: string(id.Value), Revision: answer.Header.Revision, Head: read(2).ModRevision}
	family, reseeded := lineage(now.Name)
	ownFamily, ownReseeded := lineage(mark.Cluster)

	hasLost := mark.Cluster != "" && (now.Name != mark.Cluster || lastWriter.ModRevision < mark.LastWrite)

	how := "has gone back to an earlier state, as after a restore"
	switch {
	case now.Name != "" && !strings.HasSuffix(now.Name, versionSuffix):
		return now, fmt.Errorf("%sid is %.60q, and this release reads only%s; upgrade this relay",
			c.Prefix, now.Name, versionSuffix)
	case halted.ModRevision != 0:
		// A reseed deletes the writers' keys, so from then on every copy looks like a candidate.
		c.findBest(ctx, &now, read(4), mark, hasLost && !strings.HasPrefix(string(halted.Value), reseeding))
		return now, now.diverged(fmt.Sprintf("%.100s", halted.Value))
	case mark.Cluster == "" && now.Name == "":
		_, err := c.Txn(ctx, []etcd.Cmp{c.Absent("id"), c.Absent("halted")},
			clientv3.OpPut(c.Prefix+"id", rand.Text()+versionSuffix))
		if err != nil {
			return now, err
		}
		return c.Check(ctx, mark)
	case mark.Cluster == "", family == ownFamily && reseeded > ownReseeded:
		return now, etcd.ErrReadAll
	case now.Name == "":
		how = "was emptied"
	case family != ownFamily: // it may be another's, in good order, so it is not halted
		return now, now.diverged("holds another cluster than this relay's copy is of")
	case now.Name == mark.Cluster && now.Revision >= mark.Revision && lastWriter.ModRevision >= mark.LastWrite:
		return now, nil
	}
	unchanged := c.Unchanged("id", id.ModRevision)
	// If this fails, the next check halts the cluster.
	_, _ = c.Txn(ctx, []etcd.Cmp{unchanged, c.Absent("halted")}, clientv3.OpPut(c.Prefix+"halted", how))
	c.findBest(ctx, &now, read(4), mark, hasLost)
	return now, now.diverged(how)
}
