package config

import (
	"slices"

	"softwired/internal/config/model"
)

func checkAPI(p place, a *model.API) {
	p.require(a.Listen != "", "listen", `"[::]:8443"`)
	if a.Listen != "" && !isHostAndPort(a.Listen) {
		p.unreadable("listen", a.Listen, wantListen)
	}
	p.require(a.CertFile != "", "cert_file", `"relay.pem"`)
	p.require(a.KeyFile != "", "key_file", `"relay.key"`)
	p.require(a.CAFile != "", "ca_file", `"ca.pem"`)
	names := slices.Concat(a.Admins, a.Support, a.Readers)
	if len(names) == 0 {
		p.fail("", `nobody may use it; add admins = ["ansible"] or readers = ["noc"]`)
	}
	if slices.Contains(names, "") {
		p.fail("", "admins, support or readers has an empty name; write a certificate's common name or DNS name")
	}
	for _, name := range a.Readers {
		if slices.Contains(a.Admins, name) {
			p.fail("readers", "%.80q is among both the admins and the readers; remove one", name)
		}
	}
	for _, name := range a.Support {
		if slices.Contains(a.Admins, name) || slices.Contains(a.Readers, name) {
			p.fail("support", "%.80q has another role too; remove one", name)
		}
	}
}

func compileAPI(configPath string, a model.API) model.API {
	a.CertFile = resolve(configPath, a.CertFile)
	a.KeyFile = resolve(configPath, a.KeyFile)
	a.CAFile = resolve(configPath, a.CAFile)
	return a
}
