package mgmt

import (
	"bytes"
	"context"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"softwired/internal/api"
)

// Many questions about the past travel as rows of CSV, which takes a fifth of the time that JSON does.

// The columns of an answer.
const (
	statusColumn = iota // as in HTTP
	noteColumn          // or why there is no holder
	atColumn
	domainColumn
	prefixColumn
	addressColumn
	psidColumn
	psidLengthColumn
	customerColumn
	answerColumns
)

func lookUpAll(r *request) (*string, error) {
	// HTTP/1 may not read a request once its answer has begun.
	body, err := io.ReadAll(r)
	if err != nil {
		return nil, badBody(api.Invalid, err)
	}
	in := csv.NewReader(bytes.NewReader(body))
	in.FieldsPerRecord = 2
	in.ReuseRecord = true
	r.w.Header().Set("Content-Type", "text/csv")
	out := csv.NewWriter(r.w)
	questions := make([]api.Question, 0, 1024)
	for err == nil && out.Error() == nil {
		var row []string
		if row, err = in.Read(); err == nil {
			questions = append(questions, api.Question{Query: row[0], At: row[1]})
		} else if !errors.Is(err, io.EOF) {
			return nil, api.Errorf(api.Invalid, "%v; send a query and a time on each line", err)
		}
		if err == nil && len(questions) < cap(questions) {
			continue
		}
		for _, q := range questions {
			r.auditQuestion(url.Values{"query": {q.Query}, "at": {q.At}})
		}
		r.secureAudit()
		r.everywhere().AskPast(r.ctx, questions)
		for i := range questions {
			cells := cellsOf(&questions[i])
			_ = out.Write(cells[:]) // an error stays
		}
		questions = questions[:0]
	}
	out.Flush()
	return nil, out.Error()
}

func cellsOf(q *api.Question) [answerColumns]string {
	if q.Err != nil {
		return [answerColumns]string{strconv.Itoa(int(api.KindOf(q.Err))), q.Err.Error()}
	}
	h := &q.Holders[0]
	cells := [answerColumns]string{
		statusColumn: "200", noteColumn: h.Note, atColumn: h.At.Format(time.RFC3339Nano), domainColumn: h.Domain,
		psidColumn: strconv.Itoa(h.PSID), psidLengthColumn: strconv.Itoa(h.PSIDLength), customerColumn: h.Customer,
	}
	if h.IPv6Address.IsValid() {
		cells[prefixColumn], cells[addressColumn] = h.IPv6Prefix.String(), h.IPv6Address.String()
	}
	return cells
}

func readAnswer(q *api.Question, cells []string) error {
	status, err := strconv.Atoi(cells[statusColumn])
	if err != nil || status != http.StatusOK {
		q.Err = &api.Error{Kind: api.Kind(status), Message: cells[noteColumn]}
		return err
	}
	q.Err = nil
	q.Holders = []api.Holder{{Note: cells[noteColumn], Domain: cells[domainColumn], Customer: cells[customerColumn]}}
	h := &q.Holders[0]
	var errPSID, errLength error
	h.PSID, errPSID = strconv.Atoi(cells[psidColumn])
	h.PSIDLength, errLength = strconv.Atoi(cells[psidLengthColumn])
	return errors.Join(errPSID, errLength, h.At.UnmarshalText([]byte(cells[atColumn])),
		h.IPv6Prefix.UnmarshalText([]byte(cells[prefixColumn])),
		h.IPv6Address.UnmarshalText([]byte(cells[addressColumn])))
}

// Ask has the relay answer some questions. If it fails, none of the answers may be used.
func (c *Client) Ask(ctx context.Context, questions []api.Question) error {
	const longest = 256 // no query or time that can be read is longer
	var body bytes.Buffer
	rows := csv.NewWriter(&body)
	for i := range questions {
		query, at := questions[i].Query, questions[i].At
		_ = rows.Write([]string{query[:min(len(query), longest)], at[:min(len(at), longest)]}) // a buffer takes all
	}
	rows.Flush()
	answer, err := c.Open(ctx, "POST", "/v1/lookup", nil, &body)
	if err != nil {
		return err
	}
	defer answer.Close()
	in := csv.NewReader(answer)
	in.FieldsPerRecord = answerColumns
	in.ReuseRecord = true
	for i := range questions {
		cells, err := in.Read()
		if err == nil {
			err = readAnswer(&questions[i], cells)
		}
		if err != nil {
			return fmt.Errorf("the relay's answer is cut short (%w); try again", err)
		}
	}
	// The last row, too, may have been cut off.
	_, err = io.Copy(io.Discard, answer)
	return c.explain(err)
}
