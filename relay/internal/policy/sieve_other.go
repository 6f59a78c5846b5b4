//go:build !amd64

package policy

var sift = siftPortably
