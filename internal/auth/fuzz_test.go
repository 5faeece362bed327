package auth

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"

	"github.com/lestrrat-go/jwx/v2/jwa"
	"github.com/stretchr/testify/require"

	"couchgate/internal/config"
	"couchgate/internal/protocol/apierr"
	"couchgate/test/issuer"
)

// FuzzHeader changes a good token: no change may pass, and none may be anything but a 401.
func FuzzHeader(f *testing.F) {
	a := newAuthority(f, nil, Options{Dev: true, Issuers: []config.Issuer{{Name: "main", URL: "app", Secret: secret}}})
	good := issuer.Sign(jwa.HS256, []byte(secret), "", []byte(`{"iss":"app","sub":"ann","exp":9e9}`))
	own := encode(`{"alg":"ES256"}`) + "." + encode(`{"iss":"`+a.own.name+`","sub":"ann","exp":9e9}`) + "." + encode(strings.Repeat("x", 64))
	for _, seed := range []string{good, own, good[:len(good)-3] + "\n" + good[len(good)-3:], "..", "e30.e30.e30"} {
		f.Add("Bearer " + seed)
	}
	f.Fuzz(func(t *testing.T, header string) {
		if _, err := a.Verify(t.Context(), header); err != nil {
			require.True(t, apierr.HasStatus(err, http.StatusUnauthorized), err)
		} else {
			require.Equal(t, good, strings.TrimSpace(header[len("Bearer"):]))
		}
	})
}

// FuzzClaims plays a trusted provider that signs anything.
func FuzzClaims(f *testing.F) {
	a := newAuthority(f, nil, Options{Dev: true, Issuers: []config.Issuer{
		{Name: "main", URL: "app", Secret: secret, Audiences: []string{"api"}, AuthorizedParties: []string{"web"}},
		{Name: "corp", URL: "corp", Secret: "another", IDPrefix: "corp:"},
	}})
	f.Add(`{"iss":"app","sub":"ann","exp":9e9,"nbf":1.5,"aud":["api"],"azp":"web","admin":true,"epoch":1}`)
	f.Add(`{"iss":"app/","sub":"corp\u003aann","exp":1e300,"client_id":"api","email":"a","email_verified":"true"}`)
	f.Add(`{"iss":"app","sub":"\ufffd\ud83d\ude00","exp":9e9,"aud":"api","active_tenant_id":null}`)
	f.Fuzz(func(t *testing.T, payload string) {
		token, err := a.Verify(t.Context(), "Bearer "+issuer.Sign(jwa.HS256, []byte(secret), "", []byte(payload)))
		if err != nil {
			require.True(t, apierr.HasStatus(err, http.StatusUnauthorized), err)
			return
		}
		require.Equal(t, "main", token.Issuer)
		require.False(t, token.Dev || token.Admin || token.Epoch != 0 || strings.HasPrefix(token.Sub, "corp:"))
		require.NoError(t, CheckSubject(token.Sub))
		_, err = json.Marshal(token)
		require.NoError(t, err)
	})
}

// FuzzKey plays a provider that publishes anything: a key that is taken in must not break verifying.
func FuzzKey(f *testing.F) {
	private, err := NewKey()
	require.NoError(f, err)
	f.Add(private)
	f.Add([]byte(`{"kty":"OKP","crv":"Ed25519","x":"` + encode(strings.Repeat("x", 32)) + `"}`))
	f.Add([]byte(`{"kty":"OKP","crv":"Ed25519","x":"AA"}`))
	f.Add([]byte(`{"kty":"EC","crv":"P-256","x":"AA","y":"AA"}`))
	f.Add([]byte(`{"kty":"RSA","e":"AQAB","key_ops":["verify"],"n":"` + encode(strings.Repeat("\xff", 256)) + `"}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		k, err := parseKey(data)
		if err != nil {
			return
		}
		require.True(t, k.same(k))
		for _, algorithm := range acceptedAlgorithms {
			require.NotNil(t, k.verify(&unverified{algorithm: algorithm, signed: data, signature: []byte(strings.Repeat("y", 64))}))
		}
	})
}
