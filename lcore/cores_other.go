//go:build !linux

package lcore

import (
	"errors"
	"time"
)

var errNoPinning = errors.New("workers run only on Linux")

// Cores returns the cores that the calling thread may run on.
func Cores() []int { return []int{0} }

// Confine moves every thread of the process to these cores.
func Confine([]int) error { return errNoPinning }

// AtTopPriority calls f.
func AtTopPriority(f func()) { f() }

func pin(int) error         { return errNoPinning }
func sleep(d time.Duration) { time.Sleep(d) }
