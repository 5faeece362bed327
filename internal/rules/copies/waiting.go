package copies

import (
	"context"
	"time"
)

const (
	// checkDelay puts off the check of a write to the copy. Most are our own, and end the long-poll before then.
	checkDelay = 250 * time.Millisecond
	retryDelay = time.Second
)

// KeepUpToDate catches the copy up, and then keeps it so for a feed that waits on it, until stop is called.
// accessChanged must receive whenever the copy's CurrentAccess may have a new answer.
func (c *Copy) KeepUpToDate(ctx context.Context, accessChanged <-chan struct{}) (stop func(), err error) {
	// Listening comes first, so that no write can fall between it and the catching up.
	hub := c.service.opts.Hub
	source, own := hub.Listen(c.sourceDB.Name), hub.Listen(c.db.Name)
	ctx, cancel := context.WithCancel(ctx)
	ended := make(chan struct{})
	stop = func() { cancel(); <-ended; source.Stop(); own.Stop() }
	if err := c.CatchUp(ctx); err != nil {
		close(ended)
		stop()
		return nil, err
	}
	go func() {
		defer close(ended)
		var checkDue <-chan time.Time
		var copyWritten time.Time
		for {
			select {
			case <-ctx.Done():
				return
			case <-own.Woken():
				if checkDue == nil {
					checkDue = time.After(checkDelay)
				}
				continue
			case <-checkDue:
				checkDue, copyWritten = nil, own.WokenAt()
			case <-source.Woken():
			case <-accessChanged:
			}
			// Passing the time of the wake-up, and not the present, lets all copies that one write woke share a read of the source.
			if err := c.update(ctx, func(p *pass) error { return p.followBoth(copyWritten, source.WokenAt()) }); err != nil && ctx.Err() == nil {
				c.service.opts.Logger.WarnContext(ctx, "a waiting user's copy could not be brought up to date", "error", err)
				checkDue = time.After(retryDelay)
			}
		}
	}()
	return stop, nil
}
