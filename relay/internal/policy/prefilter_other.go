//go:build !amd64

package policy

var markCandidates = markCandidatesPortably
