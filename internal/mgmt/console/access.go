package console

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
)

// Access says who may use the console, and how it learns their names.
type Access struct {
	Token string
	Hosts []string // the names that it goes by, besides localhost and addresses

	UserHeader string       // empty if there is no single sign-on
	Proxies    []netip.Addr // from which that header is believed
}

const policy = "default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; img-src 'self'; " +
	"form-action 'self'; base-uri 'none'; frame-ancestors 'none'"

// protect refuses a strange Host, with which another site's page could read ours by rebinding its name in the DNS.
func (c *Console) protect(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", policy)
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Referrer-Policy", "same-origin")
		h.Set("Cache-Control", "no-store")
		if !c.access.isOwnHost(r) {
			http.Error(w, "the console does not go by that name; start it with --host NAME", http.StatusForbidden)
			return
		}
		next.ServeHTTP(w, r)
	})
}

func (a *Access) isOwnHost(r *http.Request) bool {
	host := strings.ToLower((&url.URL{Host: r.Host}).Hostname())
	local, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	if address, err := netip.ParseAddr(host); err == nil && local != nil {
		if address.IsLoopback() || address == local.AddrPort().Addr().Unmap() {
			return true
		}
	}
	return host == "localhost" || slices.ContainsFunc(a.Hosts, func(own string) bool {
		return strings.EqualFold(own, host)
	})
}

// cookieName differs from one console to the next, since a browser shares cookies among the ports of a host.
func (a *Access) cookieName() string {
	sum := sha256.Sum256([]byte(a.Token))
	return "softwired-" + hex.EncodeToString(sum[:4])
}

func (a *Access) isToken(text string) bool {
	return subtle.ConstantTimeCompare([]byte(text), []byte(a.Token)) == 1
}

// needToken takes the token from the URL, and from then on from a cookie. A proxy may send it as a bearer.
func (c *Console) needToken(next http.Handler) http.Handler {
	a := &c.access
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		cookie, errCookie := r.Cookie(a.cookieName())
		switch {
		case a.isToken(r.URL.Query().Get("token")):
			http.SetCookie(w, &http.Cookie{
				Name: a.cookieName(), Value: a.Token, Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode,
			})
		case errCookie == nil && a.isToken(cookie.Value):
		case a.isToken(strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")):
		default:
			c.refuse(w, r, http.StatusForbidden, "This page needs the console's token",
				"Open the address that softwired console printed when it started. It has the token in it.")
			return
		}
		next.ServeHTTP(w, r)
	})
}

// userOf returns the name that the site's single sign-on has given a request, or nothing.
func (a *Access) userOf(r *http.Request) string {
	from, _ := netip.ParseAddrPort(r.RemoteAddr)
	names := r.Header.Values(a.UserHeader)
	if len(names) == 0 || !slices.Contains(a.Proxies, from.Addr().Unmap()) {
		return ""
	}
	return names[len(names)-1] // a proxy that appends leaves the browser's own word before its own
}
