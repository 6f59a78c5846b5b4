package cluster

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"go.etcd.io/etcd/api/v3/mvccpb"
	etcd "go.etcd.io/etcd/client/v3"

	"softwired/internal/bindings"
	"softwired/internal/bindings/store"
)

// The kinds of error that Check gives, besides those of an etcd that is away.
var (
	// ErrReread says that what happened cannot be told as changes: there is no copy yet, etcd has
	// compacted them away, or the cluster was reseeded.
	ErrReread = errors.New("all bindings must be read again")
	// ErrDiverged says that etcd has lost changes that a relay has.
	ErrDiverged = errors.New("etcd has lost changes")
)

var versionSuffix = fmt.Sprintf(" v%d", store.Version)

// A State is how the cluster stands.
type State struct {
	Name     string
	Revision int64
	Head     int64 // the revision of the last change
}

// lineage splits a cluster's name into the part that a reseed keeps, and the time of that.
func lineage(name string) (family string, reseeded int64) {
	family, rest, _ := strings.Cut(strings.TrimSuffix(name, versionSuffix), ".")
	reseeded, _ = strconv.ParseInt(rest, 10, 64)
	return family, reseeded
}

func diverged(how string) error {
	return bindings.Refuse(ErrDiverged, "etcd %s, and following it would lose bindings; "+
		"run softwired binding reseed on the relay whose status shows the highest revision", how)
}

// Check says whether a copy with this mark is an earlier state of the cluster. If etcd has gone back,
// it halts the cluster, since relays whose copies are older cannot tell. The first relay names the cluster.
func (c *Cluster) Check(ctx context.Context, mark store.Mark) (State, error) {
	var reads []etcd.Op
	for _, key := range []string{"id", "halted", "head", cmp.Or(mark.LastWriter, "head")} {
		reads = append(reads, etcd.OpGet(c.prefix+key))
	}
	answer, err := c.txn(ctx, nil, reads...)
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

	how := "has gone back to an earlier state, as after a restore"
	switch {
	case now.Name != "" && !strings.HasSuffix(now.Name, versionSuffix):
		return now, fmt.Errorf("%sid is %.60q, and this release reads only%s; upgrade this relay",
			c.prefix, now.Name, versionSuffix)
	case halted.ModRevision != 0:
		return now, diverged(fmt.Sprintf("%.100s", halted.Value))
	case mark.Cluster == "" && now.Name == "":
		_, err := c.txn(ctx, []etcd.Cmp{c.absent("id"), c.absent("halted")},
			etcd.OpPut(c.prefix+"id", rand.Text()+versionSuffix))
		if err != nil {
			return now, err
		}
		return c.Check(ctx, mark)
	case mark.Cluster == "", family == ownFamily && reseeded > ownReseeded:
		return now, ErrReread
	case now.Name == "":
		how = "was emptied"
	case family != ownFamily: // it may be another's, in good order, so it is not halted
		return now, diverged("holds another cluster than this relay's copy is of")
	case now.Name == mark.Cluster && now.Revision >= mark.Revision && lastWriter.ModRevision >= mark.LastWrite:
		return now, nil
	}
	unchanged := etcd.Compare(etcd.ModRevision(c.prefix+"id"), "=", id.ModRevision)
	// If this fails, the next check halts the cluster.
	_, _ = c.txn(ctx, []etcd.Cmp{unchanged, c.absent("halted")}, etcd.OpPut(c.prefix+"halted", how))
	return now, diverged(how)
}
