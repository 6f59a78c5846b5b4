// Package console serves pages for a help desk. It is a client of the relay's API, and changes nothing.
package console

import (
	"bytes"
	"context"
	"embed"
	"html/template"
	"net/http"
	"net/url"
	"time"

	"softwired/internal/api"
	"softwired/internal/mgmt"
	"softwired/internal/tools/lookup/sessions"
)

//go:embed pages static
var files embed.FS

// A Console is safe for concurrent use.
type Console struct {
	relay    *mgmt.Client
	access   Access
	sessions sessions.Files
	pages    map[string]*template.Template
	fleet    fleetCache
	answers  answerStore
}

// New returns the handler of all pages. The records name the customers in abuse reports, if there are any.
func New(relay *mgmt.Client, access Access, records sessions.Files) http.Handler {
	c := &Console{relay: relay, access: access, sessions: records, pages: map[string]*template.Template{}}
	for _, name := range []string{"search", "subscriber", "choice", "fleet", "reports", "problem"} {
		parsed, err := template.New("layout.html").Funcs(functions).
			ParseFS(files, "pages/layout.html", "pages/"+name+".html")
		c.pages[name] = template.Must(parsed, err)
	}
	pages := http.NewServeMux()
	pages.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) {
		c.show(w, r, http.StatusOK, "search", "Find a subscriber", nil)
	})
	pages.HandleFunc("GET /subscriber", c.subscriber)
	pages.HandleFunc("GET /fleet", c.fleetPage)
	pages.HandleFunc("GET /reports", c.oneReport)
	pages.HandleFunc("POST /reports", c.uploadReport)
	pages.HandleFunc("GET /reports/{id}", c.storedReport)
	pages.HandleFunc("GET /", func(w http.ResponseWriter, r *http.Request) {
		c.refuse(w, r, http.StatusNotFound, "There is no such page", "Use the search box or the links above.")
	})
	all := http.NewServeMux()
	all.Handle("GET /static/{file}", http.FileServerFS(files))
	all.Handle("/", c.needToken(pages))
	return c.protect(http.NewCrossOriginProtection().Handler(all))
}

// A page is what the layout is given.
type page struct {
	Name, Title string
	Query       string // for the search box
	User        string
	Now         time.Time
	Body        any
}

func (c *Console) show(w http.ResponseWriter, r *http.Request, status int, name, title string, body any) {
	p := page{name, title, r.URL.Query().Get("q"), c.access.userOf(r), time.Now(), body}
	var text bytes.Buffer // so that a failure is no half page
	if err := c.pages[name].Execute(&text, p); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(status)
	_, _ = text.WriteTo(w) // it fails only if the browser has gone
}

func (c *Console) refuse(w http.ResponseWriter, r *http.Request, status int, title, text string) {
	c.show(w, r, status, "problem", title, text)
}

// fail shows an error of the relay's, or of the way to it.
func (c *Console) fail(w http.ResponseWriter, r *http.Request, err error) {
	status, title := explain(err)
	c.refuse(w, r, status, title, err.Error())
}

func explain(err error) (status int, title string) {
	switch kind := api.KindOf(err); kind {
	case api.NotFound:
		return int(kind), "Nobody was found"
	case api.Forbidden:
		return int(kind), "The relay does not let the console see that"
	case api.Internal:
		return http.StatusBadGateway, "The relay cannot be reached"
	default:
		return int(kind), "The relay could not answer"
	}
}

// asking returns the context of a request to the relay, which may take so long beyond the usual.
func (c *Console) asking(r *http.Request, takes time.Duration) (context.Context, context.CancelFunc) {
	const patience = 10 * time.Second
	ctx := r.Context()
	if user := c.access.userOf(r); user != "" {
		ctx = mgmt.ForUser(ctx, user)
	}
	return context.WithTimeout(ctx, takes+patience)
}

func (c *Console) get(ctx context.Context, path string, query url.Values, into any) error {
	return c.relay.Call(ctx, http.MethodGet, path, query, nil, into)
}
