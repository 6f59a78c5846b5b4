package policy

import "golang.org/x/sys/cpu"

func markCandidates(m *prefilterBlock, keys []Key, candidates *[256]bool) bool {
	if cpu.X86.HasAVX {
		return markCandidatesAVX(m, keys, candidates)
	}
	return markCandidatesPortably(m, keys, candidates)
}

// markCandidatesAVX is markCandidatesPortably in a third of the instructions. There must be at most 256 keys.
//
//go:noescape
func markCandidatesAVX(m *prefilterBlock, keys []Key, candidates *[256]bool) bool
