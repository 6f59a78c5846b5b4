package restconf

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"
)

// A node is a leaf, a container or a list of YANG. The value of a leaf is text, a number or a bool, or several texts.
type node struct {
	name    string
	value   any
	isState bool // config false
	isKey   bool
}

// A container has its nodes in order.
type container []node

// A list yields its entries as they are needed, since there may be millions. With a key, it yields only those that
// have it.
type list func(key *string, yield func(container) error) error

func leaf(name string, value any) node { return node{name: name, value: value} }

func key(name, value string) node { return node{name: name, value: value, isKey: true} }

func state(name string, value any) node { return node{name: name, value: value, isState: true} }

// listOf returns a list of entries that start with their keys.
func listOf(entries []container) list {
	return func(wanted *string, yield func(container) error) error {
		for _, entry := range entries {
			var keys []string
			for i := 0; i < len(entry) && entry[i].isKey; i++ {
				keys = append(keys, fmt.Sprint(entry[i].value))
			}
			if wanted != nil && strings.Join(keys, ",") != *wanted {
				continue
			}
			if err := yield(entry); err != nil {
				return err
			}
		}
		return nil
	}
}

// descend returns the node at a path, named with its module as the top of an answer must be.
func descend(from container, path []step) (found node, err error) {
	moduleName := "ietf-restconf"
	for _, s := range path {
		at := slices.IndexFunc(from, func(n node) bool { return n.name == s.name })
		if at < 0 {
			return found, notFound("there is no %.80q at that place; GET the resource above it to see what is", s.name)
		}
		found = node{name: s.name, value: from[at].value, isState: found.isState || from[at].isState}
		if before, after, isQualified := strings.Cut(s.name, ":"); isQualified {
			moduleName, found.name = before, after
		}
		from, _ = found.value.(container)
		entries, isList := found.value.(list)
		if s.hasKey && !isList {
			return found, invalid("%.80s is no list; leave out its key", s.name)
		}
		if s.hasKey {
			matches, err := entriesWith(entries, s)
			if err != nil {
				return found, err
			}
			found.value = listOf(matches)
			from = matches[0]
		}
	}
	found.name = moduleName + ":" + found.name
	return found, nil
}

func entriesWith(entries list, s step) (matches []container, err error) {
	err = entries(&s.key, func(entry container) error {
		matches = append(matches, entry)
		return nil
	})
	if err == nil && len(matches) == 0 {
		err = notFound("there is no %s %.80q; GET the list to see which there are", s.name, s.key)
	}
	return matches, err
}

// An encoder writes RFC 7951's JSON.
type encoder struct {
	*bufio.Writer
	view
}

func encode(to io.Writer, top node, v view) error {
	e := encoder{bufio.NewWriterSize(to, 1<<15), v}
	if err := e.container(container{top}, 1, false); err != nil {
		return err
	}
	_ = e.WriteByte('\n') // an error stays, and comes back from Flush
	return e.Flush()
}

// shows reports whether the view has a node. What holds state is shown for its sake, with its keys.
func (e encoder) shows(n *node, isState bool) bool {
	switch n.value.(type) {
	case container, list:
		return e.state || !isState
	}
	return isState && e.state || !isState && (e.config || n.isKey)
}

func (e encoder) container(nodes container, depth int, inState bool) (err error) {
	_ = e.WriteByte('{')
	comma := ""
	for i := 0; i < len(nodes) && err == nil && depth <= e.depth; i++ {
		n := &nodes[i]
		isState := inState || n.isState
		if !e.shows(n, isState) || !e.config && n.name == "binding-table" {
			continue
		}
		name := comma + `"` + n.name + `":`
		isWritten := true
		switch value := n.value.(type) {
		case container:
			_, _ = e.WriteString(name)
			err = e.container(value, depth+1, isState)
		case list:
			isWritten, err = e.list(name, value, depth, isState)
		default:
			text, _ := json.Marshal(value) // numbers and text cannot fail
			_, _ = e.WriteString(name)
			_, _ = e.Write(text)
		}
		if isWritten {
			comma = ","
		}
	}
	_ = e.WriteByte('}')
	return err
}

// list leaves out a list that has no entry.
func (e encoder) list(name string, entries list, depth int, isState bool) (isWritten bool, err error) {
	before := name + "["
	err = entries(nil, func(entry container) error {
		if _, err := e.WriteString(before); err != nil {
			return err
		}
		before = ","
		isWritten = true
		return e.container(entry, depth+1, isState)
	})
	if isWritten {
		_ = e.WriteByte(']')
	}
	return isWritten, err
}
