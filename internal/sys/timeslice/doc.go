// Package timeslice keeps Go's scheduler from interrupting a thread that polls.
package timeslice
