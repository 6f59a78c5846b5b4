package rules

// prefetch asks for each query's slot, without waiting for any.
//
//go:noescape
func prefetch(slots []slot, queries []Query)
