package deployment

import (
	"context"
	"net/http"

	"couchgate/acl"
	"couchgate/internal/auth"
	"couchgate/internal/config"
	"couchgate/internal/ident"
	"couchgate/internal/protocol/apierr"
	"couchgate/internal/registry"
)

// AuthOptions says which tokens a server with these settings accepts.
func AuthOptions(settings *config.Serve) auth.Options {
	return auth.Options{
		Issuers: settings.Issuers, Dev: settings.Dev, ClockSkew: settings.ClockSkew, MaxTokenSize: int(settings.MaxTokenSize),
		NormalGroups: registry.NormalGroups,
	}
}

// Authority returns the authority for these options, with the deployment's own keys.
func (b *Backend) Authority(options auth.Options) (*auth.Authority, error) {
	options.Deployment = b.Registry.UUID()
	options.Key, options.DevKey = b.Registry.Keys()
	options.Keys = b.Registry.SigningKeys
	return auth.New(options)
}

// VerifyDeviceKey returns the token that a device key stands for on a server with these settings, or a 401.
func (b *Backend) VerifyDeviceKey(ctx context.Context, settings *config.Serve, key string) (*ident.Token, error) {
	token, err := b.Registry.DeviceKeyToken(ctx, key, settings.DeviceKeyLife())
	switch {
	case apierr.HasStatus(err, http.StatusUnauthorized):
	case err != nil:
		return nil, err
	case token == nil:
		err = apierr.Unauthorized("the device key is not known, or has been revoked")
	default:
		err = acl.UseDeviceKey(token, settings.MaxDeviceKeys, settings.Dev)
	}
	if err != nil {
		// Asking for Basic would make a browser show its password box.
		return nil, apierr.From(err).WithHeader("WWW-Authenticate", `Bearer error="invalid_token"`)
	}
	return token, nil
}

// Stamp gives a token that is about to be signed what is stored of its user, if they exist:
// their token epoch, and their active tenant unless the token names one.
func (b *Backend) Stamp(ctx context.Context, token *ident.Token) error {
	user, _, err := b.Registry.UserOfToken(ctx, token)
	if err != nil {
		return err
	}
	if user == nil {
		return b.stampForLink(ctx, token)
	}
	if user, err = b.Registry.FreshProfile(ctx, user.ID); err != nil {
		return err
	}
	token.Epoch = user.Credentials.TokenEpoch
	if token.ActiveTenant == "" {
		token.ActiveTenant = string(user.ActiveTenant)
	}
	return nil
}

// stampForLink is for a token whose first use will link it to the provisioned user who has its address.
// The link removes that user's password, which must not end the very token that made it.
func (b *Backend) stampForLink(ctx context.Context, token *ident.Token) error {
	if !token.EmailVerified {
		return nil
	}
	holder, err := b.Registry.UserByEmail(ctx, token.Email)
	if holder != nil && holder.Provisioned && holder.SignIn == (registry.SignIn{}) && holder.Email.Trusted && !holder.Deleted() {
		if token.Epoch = holder.Credentials.TokenEpoch; holder.Credentials.PasswordHash != "" {
			token.Epoch++
		}
	}
	return err
}
