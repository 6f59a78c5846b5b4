//go:build !amd64

package relay

import "softwired/rules"

var tuned = &portable

type dmrShuffles struct{}

func newDMRShuffles(*rules.Embedding) dmrShuffles { return dmrShuffles{} }
