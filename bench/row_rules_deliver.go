package main

import (
	"fmt"
)

// rulesDeliverRow times a write until a large team holds it, and counts what that asks of the store.
func (b *bench) rulesDeliverRow() {
	b.section("One write under a read rule, until the devices hold the document")
	b.measure("delivery", func(kind storeKind) {
		g := b.ruledDeployment(kind, ruleFiles{"ruled": nearlyAllRule, "many": nearlyAllRule, "few": nearlyAllRule}).startAnyApp()
		b.part("store requests", g.countDeliveryRequests)

		devices, users := b.devices/5, b.active/2
		fleets := pluck([]string{"ruled", "plain"}, func(database string) *syncingFleet {
			seats := make([]seat, devices)
			each(devices, 2, func(i int) { seats[i] = seat{g.asDevice(sub(i%users), i/users), crowdPath(database)} })
			return newSyncingFleet(seats, database == "ruled")
		})
		results := b.deliverInTurns(fleets...)
		b.addDelivery(fmt.Sprintf("%s devices of %d users, %s", count(devices), users, kind), results[0], noRules, results[1], atMost(1.5), nil)
	})
}

// countDeliveryRequests counts from the write until each reader's one device holds it. Checkpoints come after that.
func (g *gate) countDeliveryRequests() {
	b, readers := g.bench, g.bench.active/2
	crowds := [][]*follower{g.followers("many", 1, readers), g.followers("few", 1, readers/10), g.followers("unruled", 1, readers)}
	results := interleave(b, b.repeats(), crowds, func(devices []*follower) float64 {
		waitAll(devices)
		return g.expenseOf(func() { deliverTo(devices, 1, func() { g.as(0).call("POST", devices[0].database, kilobyte, nil) }) }).storeRequests
	})
	name := fmt.Sprintf("Store requests until %d readers hold a write, %s", readers, g.kind)
	b.add(figure{name, "", results[0], fmt.Sprint(readers/10, " readers"), results[1], atMost(2)})
	b.add(figure{name, "", results[0], noRules, results[2], nil})
}
