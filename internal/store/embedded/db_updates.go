package embedded

import "couchgate/internal/store/embedded/storage"

// updatesFeed is the source of _db_updates.
type updatesFeed struct {
	*feed
	position int64
}

func (c *call) databaseUpdates() error {
	f, err := c.newFeed()
	if err != nil {
		return err
	}
	last, err := fromSnapshot(c, storage.Snapshot.LastEvent)
	if err != nil {
		return err
	}
	u := &updatesFeed{f, f.since.resolve(last, c.engine.UUID)}
	if f.descending {
		u.position = last + 1
	}
	return f.run(storage.AnyDatabase, u)
}

func (u *updatesFeed) sendPage() (caughtUp bool, err error) {
	limit := min(u.left, 1000)
	events, err := fromSnapshot(u.call, func(s storage.Snapshot) ([]storage.Event, error) { return s.Events(u.position, u.descending, limit) })
	for i := 0; i < len(events) && err == nil; i++ {
		u.position = events[i].Seq
		u.startRow(u.position, u.engine.UUID)
		u.addName("db_name")
		u.addString(events[i].Name)
		u.addName("type")
		u.addString(events[i].Kind)
		err = u.endRow(u.position, u.engine.UUID)
	}
	return len(events) < limit, err
}

func (u *updatesFeed) addPosition() error {
	u.add(`"last_seq":"`, formatSeq(u.position, u.engine.UUID), `"`)
	return nil
}
