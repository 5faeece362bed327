package doctor

import (
	"crypto/tls"
	"time"

	"couchgate/internal/databases/catalog"
	"couchgate/internal/databases/designdocs"
)

// renewalMargin is less than any tool leaves that renews certificates by itself.
const renewalMargin = 48 * time.Hour

// checkSettings warns of settings that are valid but probably unwanted. config.Parse has refused the invalid ones.
func (d *doctor) checkSettings() {
	const area = "settings"
	s := d.settings
	d.ok(area, "each is well-formed; the server would listen on %s", s.Listen)
	if s.Dev {
		d.warn(area, "Leave out --dev wherever the data matters.", "with --dev, whoever can reach the server can be anyone")
	}
	if len(s.Apps)+len(s.SelfService)+len(s.SharedDBs) == 0 {
		d.warn(area, "Name your app's database with --app NAME.", "no database is served")
	}
	if s.ClerkSecretKey != "" && len(s.Issuers) == 0 {
		d.warn(area, "Set --issuer to Clerk's Frontend API URL.", "--clerk-secret-key does nothing without an issuer")
	}
	if s.TLSCert != "" {
		d.checkCertificate()
	}
}

func (d *doctor) checkCertificate() {
	const area, renew = "tls", "Renew it; the server picks up the new files by itself."
	pair, err := tls.LoadX509KeyPair(d.settings.TLSCert, d.settings.TLSKey)
	if err != nil {
		d.fail(area, "Point --tls-cert and --tls-key to a PEM certificate chain and its key.", "%v", err)
		return
	}
	until := pair.Leaf.NotAfter.UTC().Format(time.RFC3339)
	switch left := time.Until(pair.Leaf.NotAfter); {
	case left < 0:
		d.fail(area, renew, "the certificate expired at %s", until)
	case left < renewalMargin:
		d.warn(area, renew, "the certificate expires at %s", until)
	default:
		d.ok(area, "the certificate matches its key and lasts until %s", until)
	}
}

// catalog says which databases the settings offer.
func (d *doctor) catalog() *catalog.Catalog {
	offered := &catalog.Catalog{Apps: d.settings.Apps, SelfService: d.settings.SelfService, Shared: map[string]bool{}}
	for _, db := range d.settings.SharedDBs {
		offered.Shared[db.Name] = db.Writable
	}
	return offered
}

func (d *doctor) checkDesignDocs() {
	const area = "design"
	s := d.settings
	if s.DesignDocs == "" {
		return
	}
	files, err := designdocs.Check(s.DesignDocs, d.catalog().TenantsHave)
	switch {
	case err != nil:
		d.fail(area, "Correct this; serve would not start.", "%v", err)
	case files == 0:
		d.warn(area, "Put each design document in <app>/<name>.json there.", "%s holds no design documents", s.DesignDocs)
	default:
		d.ok(area, "%s well-formed; their functions are compiled only when serve starts", plural(files, "design document"))
	}
}
