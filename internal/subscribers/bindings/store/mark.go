package store

import "slices"

// A Mark says which cluster the store is a copy of, and as of when. The zero Mark is for none.
type Mark struct {
	Cluster  string
	Revision int64

	// The last change that the copy has was written with this key of the cluster's, at this revision.
	// If the cluster has that key as older, it has lost the change.
	LastWriter string
	LastWrite  int64

	Earlier *Lineage `json:",omitempty"` // nil if it is not known
}

// Head is the key that every change writes. It stands for the writer of a change that has none.
const Head = "head"

// A Write is a change, by the key that it was signed with.
type Write struct {
	Writer   string
	Revision int64
}

// A Lineage is the last change that a copy has of each writer. After a restore, etcd gives out its revisions again, but
// no writer signs on both sides of one. So this says which changes a copy has, where a revision cannot. It never
// changes.
type Lineage struct {
	Writes []Write // the latest last
	Since  int64   // it has left out the writers whose last changes are no later than this
}

// Last returns the copy's last change.
func (m *Mark) Last() Write { return Write{m.LastWriter, m.LastWrite} }

// Has reports whether the copy has a change. Where its lineage does not reach, it goes by the revision.
func (m *Mark) Has(w Write) bool {
	if w.Writer == m.LastWriter || w.Writer == Head || m.Earlier == nil {
		return w.Revision <= m.LastWrite
	}
	isAsLate := func(own Write) bool { return own.Writer == w.Writer && own.Revision >= w.Revision }
	return w.Revision <= m.Earlier.Since || slices.ContainsFunc(m.Earlier.Writes, isAsLate)
}

// Add makes a change the copy's last.
func (m *Mark) Add(w Write) {
	const mostWriters = 64
	if w.Writer != m.LastWriter {
		next := Lineage{Since: m.LastWrite}
		if m.Earlier != nil {
			next = *m.Earlier
		}
		isThis := func(earlier Write) bool { return earlier.Writer == w.Writer }
		next.Writes = slices.DeleteFunc(slices.Clone(next.Writes), isThis)
		if m.LastWriter != Head {
			next.Writes = append(next.Writes, m.Last())
		}
		if len(next.Writes) > mostWriters {
			next.Since = max(next.Since, next.Writes[0].Revision)
			next.Writes = next.Writes[1:]
		}
		m.Earlier = &next
	}
	m.LastWriter = w.Writer
	m.LastWrite = w.Revision
}
