package restconf

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"softwired/internal/api"
)

// A refusal has a status and a tag of RFC 8040, section 7.
type refusal struct {
	status       int
	tag, message string
}

func (r refusal) Error() string { return r.message }

func invalid(format string, args ...any) error { return api.Errorf(api.Invalid, format, args...) }

func notFound(format string, args ...any) error { return api.Errorf(api.NotFound, format, args...) }

var refusals = map[api.Kind]refusal{
	api.Invalid:     {status: http.StatusBadRequest, tag: "invalid-value"},
	api.NotFound:    {status: http.StatusNotFound, tag: "invalid-value"},
	api.TooLarge:    {status: http.StatusRequestEntityTooLarge, tag: "too-big"},
	api.Conflict:    {status: http.StatusConflict, tag: "in-use"},
	api.Forbidden:   {status: http.StatusForbidden, tag: "access-denied"},
	api.DiskFull:    {status: http.StatusConflict, tag: "resource-denied"},
	api.Unavailable: {status: http.StatusInternalServerError, tag: "operation-failed"},
}

// Refuse answers with an error, in RESTCONF's form.
func Refuse(w http.ResponseWriter, err error) {
	r, isKnown := refusals[api.KindOf(err)]
	if !isKnown && !errors.As(err, &r) {
		r = refusals[api.Unavailable]
	}
	kind := "application"
	if r.status == http.StatusMethodNotAllowed || r.tag == "access-denied" || r.tag == "malformed-message" {
		kind = "protocol"
	}
	w.Header().Set("Content-Type", mediaType)
	w.WriteHeader(r.status)
	one, _ := json.Marshal(map[string]string{"error-type": kind, "error-tag": r.tag, "error-message": err.Error()})
	fmt.Fprintf(w, `{"ietf-restconf:errors":{"error":[%s]}}`+"\n", one)
}
