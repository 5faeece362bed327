package auth

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"couchgate/internal/config"
)

const (
	fetchTimeout     = 5 * time.Second
	maxDocumentBytes = 1 << 20
	maxKeys          = 100
	maxRedirects     = 5
)

// fetcher reads an issuer's keys over HTTP, one call at a time.
type fetcher struct {
	issuer config.Issuer
	client *http.Client
	// url is where the keys were last said to be, and confirmed is whether they were there.
	url       string
	confirmed bool
}

func newFetcher(issuer config.Issuer, transport http.RoundTripper) *fetcher {
	return &fetcher{issuer: issuer, url: issuer.JWKSURL, client: &http.Client{
		Transport: transport,
		CheckRedirect: func(next *http.Request, via []*http.Request) error {
			if len(via) > maxRedirects {
				return errors.New("too many redirects")
			}
			return checkDowngrade(via[len(via)-1].URL.String(), next.URL.String())
		},
	}}
}

// FetchKeys asks the provider as a server would, and says where its keys are and
// how many can verify tokens. The URL is empty for an issuer with only a secret.
func FetchKeys(ctx context.Context, i config.Issuer) (url string, usable int, err error) {
	if !i.UsesKeySet() {
		return "", 0, nil
	}
	f := newFetcher(i, nil)
	keys, skipped, err := f.fetch(ctx)
	if err == nil && len(keys) == 0 {
		err = errors.Join(errNoKeys, skipped)
	}
	return f.url, len(keys), err
}

// fetch returns the usable keys, and why each of the others was skipped.
func (f *fetcher) fetch(ctx context.Context) (keys []*key, skipped, err error) {
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	if f.issuer.JWKSURL == "" && !f.confirmed {
		// If discovery fails, the address that it gave before is still worth a try.
		if err := f.discover(ctx); err != nil && f.url == "" {
			return nil, nil, err
		}
	}
	var set struct {
		Keys []json.RawMessage `json:"keys"`
	}
	err = f.get(ctx, f.url, &set)
	if err == nil && set.Keys == nil {
		err = fmt.Errorf("%s is not a key set: it has no \"keys\"", f.url)
	}
	if f.confirmed = err == nil; err != nil {
		return nil, nil, err
	}
	// One by one, so that a key of an unknown kind does not spoil the rest.
	for n, data := range set.Keys[:min(len(set.Keys), maxKeys)] {
		if k, err := parseKey(data); err != nil {
			skipped = errors.Join(skipped, fmt.Errorf("key %d: %w", n+1, err))
		} else if !slices.ContainsFunc(keys, k.same) {
			keys = append(keys, k)
		}
	}
	return keys, skipped, nil
}

func (f *fetcher) discover(ctx context.Context) error {
	var document struct {
		Issuer  string `json:"issuer"`
		JWKSURL string `json:"jwks_uri"`
	}
	address := trimSlash(f.issuer.URL) + config.DiscoveryPath
	if err := f.get(ctx, address, &document); err != nil {
		return err
	}
	if trimSlash(document.Issuer) != trimSlash(f.issuer.URL) {
		return fmt.Errorf("%s says that the issuer is %q: use that as the issuer's URL", address, document.Issuer)
	}
	if !config.IsKeyURL(document.JWKSURL) {
		return fmt.Errorf("%s has no usable jwks_uri", address)
	}
	if err := checkDowngrade(address, document.JWKSURL); err != nil {
		return err
	}
	f.url = document.JWKSURL
	return nil
}

func (f *fetcher) get(ctx context.Context, url string, document any) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	request.Header.Set("Accept", "application/json")
	request.Header.Set("User-Agent", "couchgate")
	// Fetches are minutes apart: an idle connection would only go stale.
	request.Close = true
	response, err := f.client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s answered %d", url, response.StatusCode)
	}
	if err := json.NewDecoder(io.LimitReader(response.Body, maxDocumentBytes)).Decode(document); err != nil {
		return fmt.Errorf("%s did not answer with the expected JSON, within %d bytes: %w", url, maxDocumentBytes, err)
	}
	return nil
}

func checkDowngrade(from, to string) error {
	isHTTPS := func(url string) bool { return strings.HasPrefix(strings.ToLower(url), "https:") }
	if isHTTPS(from) && !isHTTPS(to) {
		return fmt.Errorf("%s points to %s, which is not https", from, to)
	}
	return nil
}
