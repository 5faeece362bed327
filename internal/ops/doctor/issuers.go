package doctor

import (
	"context"

	"couchgate/internal/auth"
)

func (d *doctor) checkIssuers(ctx context.Context) {
	const area = "issuer"
	for _, issuer := range d.settings.Issuers {
		switch url, keys, err := auth.FetchKeys(ctx, issuer); {
		case err != nil:
			d.fail(area, "Check that its URL is the iss of its tokens, and can be reached from here. Without discovery, give --jwks-url.",
				"%s: %v", issuer.Name, err)
		case url == "":
			d.ok(area, "%s: verified by its secret, which only a token (--token) can test", issuer.Name)
		default:
			d.ok(area, "%s: %s at %s", issuer.Name, plural(keys, "signing key"), url)
		}
		for _, warning := range issuer.Warnings() {
			d.warn(area, warning.Remedy, "%s: %s", issuer.Name, warning.Risk)
		}
		const next = "Set --audience or --authorized-party to your app's; for an issuer in the file, its keys of those names."
		switch {
		case issuer.RefusesEveryAudience():
			d.warn(area, next, "%s: its tokens are refused if they have an aud, and otherwise accepted whichever app they were made for", issuer.Name)
		case len(issuer.ExpectedAudiences())+len(issuer.AuthorizedParties) == 0:
			d.warn(area, next, "%s: its tokens are accepted whichever app they were made for", issuer.Name)
		}
	}
}
