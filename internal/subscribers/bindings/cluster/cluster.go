// Package cluster shares run-time bindings through etcd. Under the prefix there are these keys:
//
//	id           a random name, the time of the last reseed if there was one, and the format version
//	b/KEY        a binding: the ID of the import that wrote it, or 0, and its record as the store has it
//	head         written by every change, so that a relay can tell whether it has seen all
//	w/NAME       written by every change of one process, with the time; see store.Mark
//	lock         held during an import, which is too large for one transaction
//	imports/ID   written last: only then do the bindings with that ID count
//	intent       names the blob with the changes of an import --replace, which hold already, until all are under b/
//	s/N          written with each new lease of the subscribers whose prefixes hash to N, so that their limit holds
//	halted       why no relay may change anything until one reseeds the cluster
//	best         while it is halted, the copy that has the most of what etcd lost
//	_deleted/*   the keys that each change of the last day removed, under its time and its writer
//	_*           are otherwise those of other packages, and the blobs of package etcd
package cluster

import "softwired/internal/store/etcd"

// A Cluster is the bindings in etcd.
type Cluster struct {
	*etcd.Conn
	name   string // of this relay
	writer writer
}

// New returns the bindings in an etcd, for the relay with some name.
func New(c *etcd.Conn, name string) *Cluster { return &Cluster{Conn: c, name: name} }
