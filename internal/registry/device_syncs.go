package registry

import (
	"context"
	"slices"
	"time"

	"couchgate/internal/ident"
	"couchgate/internal/registry/records"
)

// Devices report with each checkpoint, which is too often to store. So an instance keeps the latest
// reports in memory, and adds them to one _local record for each user when it stores who was last seen.
const (
	// maxDeviceSyncs is how many are kept for a user. Those that reported longest ago go.
	maxDeviceSyncs = 100
	// maxUnwrittenSyncs is how many an instance holds for all users. Past it, a report from another sync is dropped.
	maxUnwrittenSyncs = 50_000
)

// DeviceSync is what a device last said of its sync of one database. None of it has been checked.
type DeviceSync struct {
	Device   string `json:"id"`
	Name     string `json:"name,omitempty"`
	Tenant   string `json:"tenant,omitempty"`
	Database string `json:"database"`
	// Pulled is the number that begins the sequence up to which the device has everything.
	Pulled  uint64 `json:"pulled"`
	Waiting uint32 `json:"waiting"`
	Failing bool   `json:"failing"`
	Error   string `json:"error,omitempty"`
	// ErrorAt is in milliseconds since 1970, by the device's clock.
	ErrorAt int64 `json:"errorAt,omitempty"`
	// At is when the server heard this.
	At time.Time `json:"at"`
}

// mergeSyncs returns the latest report of each sync, the newest first. It changes neither list.
func mergeSyncs(a, b []DeviceSync) (merged []DeviceSync) {
	all := slices.Concat(a, b)
	slices.SortStableFunc(all, func(x, y DeviceSync) int { return y.At.Compare(x.At) })
	places := make(map[[3]string]int, len(all))
	for _, report := range all {
		key := [3]string{report.Device, report.Tenant, report.Database}
		switch i, known := places[key]; {
		case !known && len(merged) < maxDeviceSyncs:
			places[key], merged = len(merged), append(merged, report)
		case known && merged[i].Error == "":
			// A device forgets its last error when the app starts again.
			merged[i].Error, merged[i].ErrorAt = report.Error, report.ErrorAt
		}
	}
	return merged
}

type deviceSyncsRecord struct {
	records.Meta
	Syncs []DeviceSync `json:"syncs"`
}

// NoteDeviceSync records a report. It touches only memory.
func (r *Registry) NoteDeviceSync(user ident.UserID, report DeviceSync) {
	r.syncs.add(user, func(earlier []DeviceSync) []DeviceSync {
		report.At = now()
		return mergeSyncs([]DeviceSync{report}, earlier)
	})
}

// DeviceSyncs returns what the store and this instance know of a user's devices, the newest report first.
func (r *Registry) DeviceSyncs(ctx context.Context, id ident.UserID) ([]DeviceSync, error) {
	record, err := r.loadDeviceSyncs(ctx, id, r.syncs.of(id))
	if record == nil {
		return nil, err
	}
	return record.Syncs, nil
}

// loadDeviceSyncs returns a user's record with the unwritten reports added, or nil for an erased user,
// of whom another instance may still hold reports.
func (r *Registry) loadDeviceSyncs(ctx context.Context, id ident.UserID, unwritten []DeviceSync) (*deviceSyncsRecord, error) {
	user, err := r.User(ctx, id)
	if user == nil || user.Purged {
		return nil, err
	}
	record, err := r.deviceSyncRecords.Local(ctx, digest(string(id)))
	if err != nil {
		return nil, err
	}
	if record == nil {
		record = new(deviceSyncsRecord)
	}
	record.Syncs = mergeSyncs(unwritten, record.Syncs)
	return record, nil
}

func (r *Registry) writeSyncsOf(ctx context.Context, id ident.UserID, list []DeviceSync) error {
	record, err := r.loadDeviceSyncs(ctx, id, list)
	if record == nil {
		return err
	}
	if err := r.deviceSyncRecords.PutLocal(ctx, digest(string(id)), record); err != nil {
		return err
	}
	// The user may have been erased since they were looked up.
	user, err := r.User(ctx, id)
	if user != nil && user.Purged {
		return r.forgetDeviceSyncs(ctx, user)
	}
	return err
}

// forgetDeviceSyncs removes the reports of a user who is being erased.
func (r *Registry) forgetDeviceSyncs(ctx context.Context, user *User) error {
	r.syncs.drop(user.ID, nil)
	return r.deviceSyncRecords.DeleteLocal(ctx, digest(string(user.ID)))
}
