package auth

import (
	"testing"

	"github.com/lestrrat-go/jwx/v2/jwa"
	"github.com/stretchr/testify/assert"

	"couchgate/internal/config"
	"couchgate/test/issuer"
)

func TestEveryAlgorithmWithAndWithoutAlgInTheKey(t *testing.T) {
	for _, algorithm := range []jwa.SignatureAlgorithm{jwa.RS512, jwa.PS256, jwa.ES256, jwa.ES384, jwa.ES512, jwa.EdDSA} {
		for _, omit := range []bool{false, true} {
			provider := issuer.StartWith(t, issuer.Options{
				Algorithm: algorithm, OmitAlgorithm: omit,
				OtherKeys: []any{map[string]string{"kty": "from the future"}, nil},
			})
			a := trusting(t, provider)
			assert.Equal(t, accepted, outcome(a, provider.Token("ann", nil)), algorithm)
			asSecret := issuer.Sign(jwa.HS256, provider.PublicKeyPEM(), provider.KeyID(), issuer.Payload(provider.URL, "ann", nil))
			assert.Equal(t, wrongAlgorithm, outcome(a, asSecret), algorithm)
		}
	}
}

func TestCurveDecidesTheAlgorithm(t *testing.T) {
	provider := issuer.StartWith(t, issuer.Options{Algorithm: jwa.ES256, OmitAlgorithm: true})
	assert.Equal(t, wrongAlgorithm, outcome(trusting(t, provider), provider.TokenAs(jwa.ES512, provider.KeyID(), "ann", nil)))
}

func TestSecretAloneFetchesNothingAndWithAKeySetTakesBoth(t *testing.T) {
	provider := issuer.StartWith(t, issuer.Options{Algorithm: jwa.ES256})
	hmac := func(algorithm jwa.SignatureAlgorithm, key []byte) string {
		return issuer.Sign(algorithm, key, "", issuer.Payload(provider.URL, "ann", nil))
	}
	trusted := config.Issuer{Name: "main", URL: provider.URL, Secret: secret}
	alone := newAuthority(t, provider, Options{Issuers: []config.Issuer{trusted}})
	assert.Equal(t, accepted, outcome(alone, hmac(jwa.HS256, []byte(secret))))
	assert.Equal(t, wrongAlgorithm, outcome(alone, hmac(jwa.HS512, []byte(secret))))
	assert.Equal(t, wrongAlgorithm, outcome(alone, provider.Token("ann", nil)))
	assert.Zero(t, provider.Fetches())

	trusted.JWKSURL = provider.JWKSURL
	both := newAuthority(t, provider, Options{Issuers: []config.Issuer{trusted}})
	assert.Equal(t, accepted, outcome(both, hmac(jwa.HS256, []byte(secret))))
	assert.Equal(t, accepted, outcome(both, provider.Token("ann", nil)))
	assert.Equal(t, wrongSignature, outcome(both, hmac(jwa.HS256, provider.PublicKeyPEM())))
}

func TestSubjectStaysInsideItsIssuersPrefix(t *testing.T) {
	a := newAuthority(t, nil, Options{Issuers: []config.Issuer{
		{Name: "main", URL: "main", Secret: "main"},
		{Name: "corp", URL: "corp", Secret: "corp", IDPrefix: "corp:"},
		{Name: "shop", URL: "shop", Secret: "shop", IDPrefix: "shop:"},
	}})
	token := func(iss, key, sub string) string {
		return issuer.Sign(jwa.HS256, []byte(key), "", issuer.Payload(iss, sub, nil))
	}
	corp := mustVerify(t, a, token("corp", "corp", "shop:ann"))
	assert.Equal(t, []string{"corp", "corp:shop:ann", "shop:ann"}, []string{corp.Issuer, corp.Sub, corp.ProviderSub})
	assert.Equal(t, badSubject, outcome(a, token("main", "main", "corp:ann")))
	assert.Equal(t, badSubject, outcome(a, token("corp", "corp", "")))
	assert.Equal(t, wrongSignature, outcome(a, token("main", "corp", "ann")))
}
