//go:build linux && !amd64

package main

func prefetchToWrite(*byte) {}
