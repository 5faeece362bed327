package server

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/labstack/echo/v4"

	"couchgate/internal/ident"
	"couchgate/internal/registry"
	"couchgate/internal/server/subrequest"
)

const (
	// deviceHeader is where the client package tells of its sync, on its checkpoint's requests. In the
	// checkpoint itself, the report would be in the team's database, and a blocked device could leave none.
	deviceHeader    = "X-Couchgate-Device"
	maxDeviceHeader = 8 << 10
	// behindTimeout is how long a list of devices waits for the sequences of all their databases.
	behindTimeout = 10 * time.Second
)

// notingDevices keeps a request's report for the console, whether or not the request is then allowed.
func (a *app) notingDevices(next echo.HandlerFunc) echo.HandlerFunc {
	if !a.settings.UsersAPI {
		return next
	}
	return func(c echo.Context) error {
		if header := c.Request().Header[deviceHeader]; header != nil {
			a.noteDevice(ident.CallerOf(c.Request().Context()), header[0])
		}
		return next(c)
	}
}

// noteDevice ignores a report that it cannot read, since no sync should fail over one.
func (a *app) noteDevice(caller *ident.Caller, header string) {
	if caller == nil || caller.Key != nil || len(header) > maxDeviceHeader {
		return
	}
	var report registry.DeviceSync
	text, err := url.PathUnescape(header)
	if err != nil || json.Unmarshal([]byte(text), &report) != nil || report.Device == "" || report.Database == "" {
		return
	}
	if len(report.Device) > 64 || len(report.Database) > 256 || len(report.Tenant) > 600 {
		return
	}
	report.Name, report.Error = cutText(report.Name, 200), cutText(report.Error, 400)
	report.ErrorAt = min(max(report.ErrorAt, 0), time.Now().UnixMilli())
	a.backend.Registry.NoteDeviceSync(caller.User, report)
}

// cutText keeps the whole characters among the first bytes, and lets go of the rest's memory.
func cutText(text string, bytes int) string {
	return strings.Clone(strings.ToValidUTF8(text[:min(len(text), bytes)], ""))
}

type listedDevice struct {
	ID        string       `json:"id"`
	Name      string       `json:"name,omitempty"`
	Databases []listedSync `json:"databases"`
}

type listedSync struct {
	Tenant     string `json:"tenant,omitempty"`
	Database   string `json:"database"`
	ReportedAt string `json:"reportedAt"`
	// Behind is nil if the user cannot read the database.
	Behind  *uint64 `json:"behind"`
	Waiting uint32  `json:"waiting"`
	Failing bool    `json:"failing"`
	Error   string  `json:"lastError,omitempty"`
	ErrorAt string  `json:"lastErrorAt,omitempty"`
}

func (a *app) listDevices(c echo.Context, user ident.UserID) error {
	reports, err := a.backend.Registry.DeviceSyncs(c.Request().Context(), user)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(c.Request().Context(), behindTimeout)
	defer cancel()
	devices, places, present := []listedDevice{}, map[string]int{}, map[[2]string]*uint64{}
	for _, report := range reports {
		listed := listedSync{
			Tenant: report.Tenant, Database: report.Database, ReportedAt: registry.Timestamp(report.At),
			Waiting: report.Waiting, Failing: report.Failing, Error: report.Error,
		}
		if report.Error != "" {
			listed.ErrorAt = registry.Timestamp(time.UnixMilli(report.ErrorAt))
		}
		database := [2]string{report.Tenant, report.Database}
		if _, asked := present[database]; !asked {
			present[database] = a.presentSequence(ctx, c, user, report)
		}
		if seq := present[database]; seq != nil {
			listed.Behind = new(*seq - min(*seq, report.Pulled))
		}
		i, known := places[report.Device]
		if !known {
			i, devices = len(devices), append(devices, listedDevice{ID: report.Device, Name: report.Name})
			places[report.Device] = i
		}
		devices[i].Databases = append(devices[i].Databases, listed)
	}
	c.Response().Header().Set("Cache-Control", "no-store")
	return c.JSON(http.StatusOK, devices)
}

// presentSequence returns the number that begins a database's sequence, or nil if the user cannot have it.
// It asks as that user, because under rules their devices do not see the store's sequences.
func (a *app) presentSequence(ctx context.Context, c echo.Context, id ident.UserID, report registry.DeviceSync) *uint64 {
	user, _ := a.backend.Registry.User(ctx, id)
	if user == nil || report.Database[0] == '_' {
		return nil
	}
	// A shared database can be reached through any of the user's tenants.
	tenant, err := a.backend.Registry.ResolveTenant(ctx, cmp.Or(report.Tenant, string(user.PersonalTenant)))
	if err != nil {
		return nil
	}
	member, err := a.memberCaller(ctx, string(id), tenant)
	if err != nil {
		return nil
	}
	path := "/t/" + url.PathEscape(string(tenant)) + "/" + url.PathEscape(report.Database)
	r, err := subrequest.New(ident.WithCaller(ctx, member), c.Request(), http.MethodGet, path, "")
	if err != nil {
		return nil
	}
	var info struct {
		Seq json.RawMessage `json:"update_seq"`
	}
	body, err := subrequest.Run(c.Echo(), a.proxy.Serve, r)
	if err != nil || json.Unmarshal(body, &info) != nil {
		return nil
	}
	number, _, _ := strings.Cut(strings.Trim(string(info.Seq), `"`), "-")
	seq, err := strconv.ParseUint(number, 10, 64)
	if err != nil {
		return nil
	}
	return &seq
}
