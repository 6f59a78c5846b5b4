package console

import (
	"bytes"
	"crypto/rand"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"softwired/internal/api"
	"softwired/internal/tools/lookup"
	"softwired/internal/tools/lookup/report"
)

const (
	largestReport = 32 << 20
	shownRows     = 500
	// Answers name people, so they are kept only in memory, and not for long.
	keptAnswers, keptFor = 16, time.Hour
)

type reportsPage struct {
	Address, Time, Zone, Columns string // as they were typed
	Problem                      string
	Answer                       *answered
}

// answered is a report with its holders added.
type answered struct {
	Name     string
	Download string
	Rows     []answeredRow // the first
	Counts   map[report.Outcome]int
	Total    int

	id   string
	text []byte
}

type answeredRow struct {
	Asked string
	report.Row
}

func (c *Console) showReports(w http.ResponseWriter, r *http.Request, p reportsPage, err error) {
	status := http.StatusOK
	if err != nil {
		p.Problem = err.Error()
		status = http.StatusUnprocessableEntity
	}
	if err == nil && p.Answer != nil && r.URL.Query().Has("download") {
		w.Header().Set("Content-Type", "text/csv; charset=utf-8")
		w.Header().Set("Content-Disposition", `attachment; filename="answered.csv"`)
		_, _ = w.Write(p.Answer.text) // it fails only if the browser has gone
		return
	}
	c.show(w, r, status, "reports", "Abuse reports", p)
}

// oneReport shows the forms, and answers the one about a single address as a report of one row.
func (c *Console) oneReport(w http.ResponseWriter, r *http.Request) {
	form := r.URL.Query()
	p := reportsPage{Address: form.Get("address"), Time: form.Get("time"), Zone: form.Get("zone")}
	if p.Address == "" {
		c.showReports(w, r, p, nil)
		return
	}
	var text bytes.Buffer
	_ = csv.NewWriter(&text).WriteAll([][]string{{"time", "ip"}, {p.Time, lookup.Unpaste(p.Address)}}) // to memory
	var err error
	if p.Answer, err = c.answer(r, &text, report.Options{Zone: p.Zone}); err == nil {
		form.Del("token")
		form.Set("download", "csv")
		p.Answer.Download = "/reports?" + form.Encode()
	}
	c.showReports(w, r, p, err)
}

func (c *Console) uploadReport(w http.ResponseWriter, r *http.Request) {
	r.Body = http.MaxBytesReader(w, r.Body, largestReport)
	err := r.ParseMultipartForm(largestReport) // all in memory
	if errors.As(err, new(*http.MaxBytesError)) {
		c.showReports(w, r, reportsPage{}, errors.New("the file is larger than 32 MiB; use softwired lookup --csv"))
		return
	}
	p := reportsPage{Zone: r.FormValue("zone"), Columns: r.FormValue("columns")}
	file, header, err := r.FormFile("report")
	if err != nil {
		c.showReports(w, r, p, errors.New("no file came; choose one"))
		return
	}
	defer file.Close()
	options := report.Options{Zone: p.Zone, Columns: map[string]string{}}
	for pair := range strings.FieldsFuncSeq(p.Columns, func(r rune) bool { return r == ',' }) {
		kind, name, _ := strings.Cut(pair, "=")
		options.Columns[strings.TrimSpace(kind)] = strings.TrimSpace(name)
	}
	answer, err := c.answer(r, file, options)
	if err != nil {
		c.showReports(w, r, p, fmt.Errorf("%s: %w", header.Filename, err))
		return
	}
	answer.Name = header.Filename
	answer.id = rand.Text()
	answer.Download = "/reports/" + answer.id + "?download=csv"
	c.answers.add(answer)
	http.Redirect(w, r, "/reports/"+answer.id, http.StatusSeeOther)
}

func (c *Console) storedReport(w http.ResponseWriter, r *http.Request) {
	answer := c.answers.find(r.PathValue("id"))
	if answer == nil {
		c.refuse(w, r, http.StatusNotFound, "That answer is no longer kept",
			"The console keeps an answer for at most an hour. Send the report again.")
		return
	}
	c.showReports(w, r, reportsPage{Answer: answer}, nil)
}

func (c *Console) answer(r *http.Request, in io.Reader, options report.Options) (*answered, error) {
	a := &answered{}
	options.See = func(cells []string, row report.Row) {
		a.Total++
		if len(a.Rows) < shownRows {
			a.Rows = append(a.Rows, answeredRow{fmt.Sprintf("%.160s", strings.Join(cells, ", ")), row})
		}
	}
	if c.sessions.Paths != nil {
		options.Name = c.sessions.Name
	}
	var out bytes.Buffer
	var err error
	a.Counts, err = report.Answer(&out, in, options, func(questions []api.Question) error {
		ctx, cancel := c.asking(r, time.Minute)
		defer cancel()
		return c.relay.Ask(ctx, questions)
	})
	if err != nil {
		return nil, err
	}
	a.text = out.Bytes()
	return a, nil
}

// An answerStore has the last answers to files, so that each has a URL of its own.
type answerStore struct {
	mu  sync.Mutex
	all []*answered
}

func (s *answerStore) add(a *answered) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.all = append(slices.Delete(s.all, 0, max(len(s.all)+1-keptAnswers, 0)), a)
	id := a.id
	time.AfterFunc(keptFor, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.all = slices.DeleteFunc(s.all, func(kept *answered) bool { return kept.id == id })
	})
}

func (s *answerStore) find(id string) *answered {
	s.mu.Lock()
	defer s.mu.Unlock()
	if at := slices.IndexFunc(s.all, func(a *answered) bool { return a.id == id }); at >= 0 {
		return s.all[at]
	}
	return nil
}
