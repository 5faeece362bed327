// Package config turns flags, environment variables and a YAML file into
// checked settings. A flag beats a variable, which beats the file.
//
// A command gets settings by embedding [Store] or [Serve] in its kong struct.
// Its own flags need no more than kong's tags to get a variable and a file key.
// Four tags are added: min:"1" is the lowest number, size or duration, secret:"" keeps a value out of error messages,
// fallback:"other-flag" takes that flag's variable or key when its own are unset,
// and narrows:"" marks a list that allows everything when it is left out.
package config

import (
	"log/slog"
	"time"
)

// Store says where the data is. After [Parse], CouchDBURL holds no credentials
// and no trailing slash, and is empty for the embedded store.
type Store struct {
	CouchDBURL      string        `name:"couchdb-url" group:"Store" secret:"" placeholder:"URL" help:"CouchDB, with its admin's credentials in the URL or in the next two settings. Without it, the embedded store is used."`
	CouchDBUser     string        `name:"couchdb-user" group:"Store" placeholder:"NAME" help:"CouchDB's admin."`
	CouchDBPassword string        `name:"couchdb-password" group:"Store" secret:"" placeholder:"SECRET" help:"That admin's password."`
	CouchDBWait     time.Duration `name:"couchdb-wait" group:"Store" default:"2m" min:"0" help:"How long to wait at the start for CouchDB to answer."`
	CouchDBTimeout  time.Duration `name:"couchdb-timeout" group:"Store" default:"60s" min:"1ms" help:"How long CouchDB may stay silent in a request."`
	CouchDBShards   int           `name:"couchdb-shards" group:"Store" default:"1" min:"1" help:"Shards of each new tenant database."`
	DataDir         string        `name:"data-dir" group:"Store" default:"./couchgate-data" help:"The embedded store's folder."`
	DBPrefix        string        `name:"db-prefix" group:"Store" default:"couchgate" help:"Begins the name of each database and service user, so that deployments can share a CouchDB."`
}

// Serve is every setting of the server. After [Parse], what --dev implies has been applied.
type Serve struct {
	Listen          string        `group:"Listening" default:"127.0.0.1:5985" help:"Address to listen on. Port 0 picks a free one."`
	BasePath        string        `group:"Listening" placeholder:"/PREFIX" help:"The path that the server is mounted below."` // "" or "/a/b"
	CORSOrigins     []string      `name:"cors-origin" group:"Listening" placeholder:"ORIGIN" help:"Let pages of this origin call the server: https://app.example.com, https://*.example.com or *."`
	TLSCert         string        `name:"tls-cert" group:"Listening" placeholder:"FILE" help:"Serve HTTPS and HTTP/2 with this PEM certificate chain."`
	TLSKey          string        `name:"tls-key" group:"Listening" placeholder:"FILE" help:"The certificate's PEM private key."`
	ClientTimeout   time.Duration `group:"Listening" default:"30s" min:"1ms" help:"Cut off a client that stalls this long in sending or reading."`
	ShutdownTimeout time.Duration `group:"Listening" default:"8s" min:"0" help:"How long running requests get to finish at shutdown."`
	MaxLongpoll     time.Duration `group:"Listening" default:"90s" min:"1ms" help:"End an idle long-poll after this long, before a proxy in front cuts it."`

	Store `embed:""`

	Apps        []string   `name:"app" group:"Databases" placeholder:"NAME" help:"Each tenant has this database, created on first use. * is any name."`
	SelfService []string   `group:"Databases" placeholder:"GLOB" help:"Databases that a tenant's owner creates, deletes and puts design documents in."`
	SharedDBs   []SharedDB `name:"shared-db" group:"Databases" placeholder:"NAME[:rw]" help:"One database for every signed-in user. Read-only without :rw."`
	UserDB      string     `name:"userdb" group:"Databases" placeholder:"APP" help:"/userdb-{hex of the caller's name}, as in couch_peruser, reaches this app of their personal tenant."`
	DesignDocs  string     `group:"Databases" placeholder:"DIR" help:"Folder of design documents for every tenant: <app>/<name> as .json, .js or a couchapp folder."`
	Rules       string     `group:"Databases" placeholder:"DIR" help:"Folder of <app>.yaml rules: who may read and write each document."`

	Dev         bool `group:"Sign-in" help:"For development: whoever can reach the server can be anyone."`
	IssuerFlags `embed:""`
	// Issuers are all the trusted providers: that of --issuer, then those of the file.
	Issuers         []Issuer        `kong:"-"`
	ClockSkew       time.Duration   `group:"Sign-in" default:"5s" min:"0" help:"Allowance for clocks that differ, in checking a token's times."`
	TokenTTL        time.Duration   `name:"token-ttl" group:"Sign-in" default:"1h" min:"1s" help:"Lifetime of the tokens that couchgate signs."`
	ClerkSecretKey  string          `group:"Sign-in" secret:"" placeholder:"SECRET" help:"Push each user's active tenant to Clerk's user metadata."`
	ClerkAPIURL     string          `name:"clerk-api-url" group:"Sign-in" default:"https://api.clerk.com" help:"Clerk's API."`
	AdminSubs       []string        `name:"admin-sub" group:"Sign-in" placeholder:"SUB" help:"This user is an administrator."`
	SignUp          string          `group:"Sign-in" default:"open" help:"Who may become a user by signing in: open, invited or closed."`
	SignUpDomains   []string        `name:"sign-up-domain" group:"Sign-in" narrows:"" placeholder:"DOMAIN" help:"A new user needs a verified email address at one of these domains."`
	SelfErase       time.Duration   `group:"Sign-in" default:"0" help:"Let users have themselves erased, this long after they ask. 0 does not let them."`
	DeviceKeyDays   float64         `group:"Sign-in" default:"30" help:"A device key that was made with a provider's token lapses when its user has shown no such token for this many days. 0 is never."`
	UsersAPI        bool            `name:"users-api" group:"Sign-in" help:"Serve the back-office API and password login."`
	RolePermissions RolePermissions `group:"Sign-in" placeholder:"ROLE=PERM+PERM" help:"What a server role may do in the back-office API. By default ADMIN may do everything, USER and GUEST nothing."`

	// Webhooks come from the settings file alone.
	Webhooks []Webhook `kong:"-"`

	Limits `embed:""`

	LogLevel      slog.Level `group:"Monitoring" default:"info" help:"debug, info, warn or error."`
	LogFormat     string     `group:"Monitoring" default:"text" help:"text or json."`
	AuditDays     int        `group:"Monitoring" default:"0" min:"0" help:"Store audit lines for the console this many days. 0 stores none. With --dev the default is 30."`
	MetricsListen string     `group:"Monitoring" placeholder:"ADDR" help:"Serve Prometheus metrics at /metrics on this address."`
}

// DeviceKeyLife is --device-key-days.
func (c *Serve) DeviceKeyLife() time.Duration {
	return time.Duration(c.DeviceKeyDays * float64(24*time.Hour))
}

// IssuerFlags describe one provider. Read [Serve.Issuers] instead.
type IssuerFlags struct {
	IssuerURL             string   `name:"issuer" group:"Sign-in" placeholder:"URL" help:"Trust this identity provider, found by OIDC discovery."`
	IssuerName            string   `group:"Sign-in" default:"default" help:"The name under which its users are stored. Keep it when the URL changes."`
	JWKSURL               string   `name:"jwks-url" group:"Sign-in" placeholder:"URL" help:"Its keys, in place of discovery."`
	JWTSecret             string   `name:"jwt-secret" group:"Sign-in" secret:"" placeholder:"SECRET" help:"Its HS256 secret."`
	Audiences             []string `name:"audience" group:"Sign-in" narrows:"" placeholder:"AUD" help:"Accept only tokens for one of these audiences. * allows any."`
	AuthorizedParties     []string `name:"authorized-party" group:"Sign-in" narrows:"" placeholder:"AZP" help:"Refuse tokens made for any other party."`
	RequiredClaims        []string `name:"require-claim" group:"Sign-in" narrows:"" placeholder:"NAME[=VALUE]" help:"Refuse tokens without this claim, or without this value in it."`
	Organizations         string   `group:"Sign-in" placeholder:"PRESET|CEL" help:"Make a tenant of each organization that its tokens name: clerk, auth0, workos, keycloak, or a CEL expression."`
	ProviderWebhookSecret string   `group:"Sign-in" secret:"" placeholder:"SECRET" help:"Take Clerk's or WorkOS's webhooks at /__provider/{issuer name}."`
}

// Limits bound what one client can ask for.
type Limits struct {
	RateLimit          int  `group:"Limits" default:"0" min:"0" help:"Requests a second for each user; more wait their turn. 0 is no limit."`
	APIRateLimit       int  `name:"api-rate-limit" group:"Limits" default:"200" min:"0" help:"Requests a second from each API key or user to POST /api/v1/user. 0 is no limit."`
	LoginAttempts      int  `group:"Limits" default:"10" min:"0" help:"Failed logins a minute for each name, and ten times as many for each address. 0 is no limit."`
	MaxConnections     int  `group:"Limits" default:"0" min:"0" help:"Most connections from clients. 0 is a little below the limit on open files."`
	MaxRequestsPerUser int  `group:"Limits" default:"256" min:"1" help:"Most requests of a user that run at once, besides feeds; more wait their turn."`
	MaxTokenSize       Size `group:"Limits" default:"16KiB" min:"1" help:"Largest token."`
	MaxRequestSize     Size `group:"Limits" default:"256MiB" min:"1" help:"Largest body that is forwarded to a database."`
	MaxJSONSize        Size `name:"max-json-size" group:"Limits" default:"1MiB" min:"1" help:"Largest body on the virtual tables and the back-office API."`
	MaxJSONDepth       int  `name:"max-json-depth" group:"Limits" default:"64" min:"1" help:"Deepest nesting in such a body."`
	MaxBulkDocs        int  `group:"Limits" default:"1000" min:"1" help:"Most documents in such a body."`
	MaxMetadataSize    Size `group:"Limits" default:"64KiB" min:"1" help:"Largest metadata of a tenant or a user, and largest attributes of a user."`
	MaxTenantsPerUser  int  `group:"Limits" default:"100" min:"1" help:"Most tenants that a user owns."`
	MaxMembers         int  `group:"Limits" default:"1000" min:"1" help:"Most members of a tenant."`
	MaxDatabases       int  `group:"Limits" default:"100" min:"1" help:"Most databases of a tenant."`
	MaxTenantSize      Size `group:"Limits" default:"0" help:"Most data in a tenant's databases, unless it has a quota of its own. 0 is no limit."`
	MaxSharedSize      Size `group:"Limits" default:"0" help:"Most data that users can put in a shared database. 0 is the same as --max-tenant-size."`
	MaxDeviceKeys      int  `group:"Limits" default:"50" min:"0" help:"Most device keys of a user. 0 turns them off."`
	MaxFeedsPerUser    int  `group:"Limits" default:"200" min:"1" help:"Most change feeds that a user holds open."`
}
