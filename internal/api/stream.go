package api

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
)

// EachOf visits the items of a JSON array as they come, so that a million take little memory. An array that is
// cut short is an error.
func EachOf[T any](in io.Reader, visit func(*T) error) error {
	items := json.NewDecoder(in)
	if first, err := items.Token(); first != json.Delim('[') {
		return cmp.Or(err, errors.New("it is no JSON array"))
	}
	for items.More() {
		var item T
		if err := items.Decode(&item); err != nil {
			return err
		}
		if err := visit(&item); err != nil {
			return err
		}
	}
	if _, err := items.Token(); err != nil {
		return fmt.Errorf("the list is cut short (%w)", err)
	}
	return nil
}

// WriteArray writes a JSON array of the items that list adds. If that fails, the array is left with no end.
func WriteArray[T any](to io.Writer, list func(add func(T) error) error) error {
	out := bufio.NewWriterSize(to, 1<<15)
	items := json.NewEncoder(out)
	items.SetEscapeHTML(false)
	_ = out.WriteByte('[') // an error stays, and comes back from Encode or Flush
	comma := ""
	err := list(func(item T) error {
		_, _ = out.WriteString(comma)
		comma = ","
		return items.Encode(item)
	})
	if err != nil {
		return err
	}
	_, _ = out.WriteString("]\n")
	return out.Flush()
}
