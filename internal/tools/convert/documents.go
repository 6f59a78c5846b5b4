package convert

import (
	"bufio"
	"encoding/json"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"strings"
)

// firstCharacter returns the first that is no space, and leaves all to be read.
func firstCharacter(in *bufio.Reader) byte {
	start, _ := in.Peek(in.Size())
	return (strings.TrimSpace(string(start)) + " ")[0]
}

// A lineCounter tells the line of an offset. Offsets must be asked for in order.
type lineCounter struct {
	io.Reader
	read     int64
	newlines []int64 // the offsets of those that are still ahead
	passed   int
}

func (c *lineCounter) Read(b []byte) (int, error) {
	n, err := c.Reader.Read(b)
	for i, character := range b[:n] {
		if character == '\n' {
			c.newlines = append(c.newlines, c.read+int64(i))
		}
	}
	c.read += int64(n)
	return n, err
}

func (c *lineCounter) lineAt(offset int64) int {
	for len(c.newlines) > 0 && c.newlines[0] < offset {
		c.newlines = c.newlines[1:]
		c.passed++
	}
	return c.passed + 1
}

type jsonReader struct {
	*json.Decoder
	lines *lineCounter
	take  takeFunc
}

func (j *jsonReader) line() int { return j.lines.lineAt(j.InputOffset()) }

// parseJSON returns a node whose children are the keys of a JSON object.
func (r *Result) parseJSON(in io.Reader, take takeFunc) *node {
	j := &jsonReader{lines: &lineCounter{Reader: in}, take: take}
	j.Decoder = json.NewDecoder(j.lines)
	j.UseNumber()
	document := &node{}
	err := j.value(document, "file", 0)
	if err == nil {
		if _, errMore := j.Token(); !errors.Is(errMore, io.EOF) {
			err = errors.New("more follows its end")
		}
	}
	if err == nil && len(document.children) != 1 {
		err = errors.New("it is not one object")
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		j.More() // which moves on to the place of the mistake
		r.fail(j.line(), "the JSON cannot be read (%v); check its brackets, commas and quotes", err)
		return &node{}
	}
	return document.children[0]
}

// value reads one into parent. A list becomes a child for each item, and null becomes nothing.
func (j *jsonReader) value(parent *node, name string, depth int) error {
	token, err := j.Token()
	if depth > deepest {
		return errors.New("it nests too deeply")
	}
	if err != nil || token == nil {
		return err
	}
	n := &node{name: name, line: j.line()}
	bracket, isBracket := token.(json.Delim)
	if !isBracket {
		n.value = strings.TrimSpace(fmt.Sprint(token))
		parent.adopt(n, j.take)
		return nil
	}
	if bracket == '[' {
		parent.lists = append(parent.lists, name)
	}
	for err == nil && j.More() {
		if bracket == '[' {
			err = j.value(parent, name, depth+1)
		} else if token, err = j.Token(); err == nil {
			err = j.value(n, localName(fmt.Sprint(token)), depth+1)
		}
	}
	if err == nil {
		_, err = j.Token()
	}
	if err == nil && bracket == '{' {
		parent.adopt(n, j.take)
	}
	return err
}

// parseXML returns a node whose children are the outermost elements.
func (r *Result) parseXML(in io.Reader, take takeFunc) *node {
	decoder := xml.NewDecoder(in)
	decoder.CharsetReader = func(_ string, text io.Reader) (io.Reader, error) { return text, nil } // it is UTF-8 by now
	open := []*node{{name: "file", line: 1}}
	for {
		token, err := decoder.Token()
		line, _ := decoder.InputPos()
		if errors.Is(err, io.EOF) {
			return open[0]
		}
		if len(open) > deepest {
			err = errors.New("it nests too deeply")
		}
		if err != nil {
			r.fail(line, "the XML cannot be read (%.200v); check that each element is closed", err)
			return &node{}
		}
		n := open[len(open)-1]
		switch t := token.(type) {
		case xml.StartElement:
			open = append(open, &node{name: localName(t.Name.Local), line: line})
		case xml.CharData:
			n.value += strings.TrimSpace(string(t))
		case xml.EndElement:
			open = open[:len(open)-1]
			open[len(open)-1].adopt(n, take)
		}
	}
}
