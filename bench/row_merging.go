package main

import (
	"crypto/rand"
	"fmt"
	"maps"
	"strconv"
	"strings"
)

const writeRules = `
create: doc.kind == 'note' && doc.author == user.id
update: old.author == user.id && !('author' in changed)
delete: old.author == user.id
`

// mergingRow measures what judging, merging, history and webhooks cost those who write.
func (b *bench) mergingRow() {
	b.section("Writing under rules")
	if b.hasPouchDB("merging") {
		b.measure("pushes", b.pushEdits)
	}
	b.measure("many merges", b.mergeOften)
	b.measure("webhooks", b.writeWithWebhook)
}

func (b *bench) pushEdits(kind storeKind) {
	g, documents, user := b.ruledDeployment(kind, ruleFiles{"ruled": writeRules}).startAnyApp(), b.documents/2, 0
	results := interleave(b, b.fewRounds(), []string{"ruled", "plain"}, func(database string) syncSeconds {
		user++ // Each turn has an empty database.
		took := b.timePouchDB(g.as(user), "/t/"+string(personal(user))+"/"+database, documents, note(`"author":%q`, userID(user)), "push", "edit", "clash")
		expect(database == "plain" || took.Merged == documents, "%d of %d documents have both changes", took.Merged, documents)
		return took
	})
	add := func(what string, goal float64, seconds func(syncSeconds) float64) {
		rate := func(s syncSeconds) float64 { return float64(documents) / seconds(s) }
		b.add(figure{fmt.Sprintf("PouchDB pushes %s %s, %s", count(documents), what, kind), "documents/s", pluck(results[0], rate), noRules, pluck(results[1], rate), atLeast(goal)})
	}
	add("new documents", 0.7, func(s syncSeconds) float64 { return s.Push })
	add("edits", 0.6, func(s syncSeconds) float64 { return s.Edit })
	add("edits that all need merging", 0.4, func(s syncSeconds) float64 { return s.Clash })
}

// contested is a document whose every push was made from the revision before the current one.
type contested struct {
	seat
	previous, current object
	merges            int
}

func (g *gate) newContested() *contested {
	c := &contested{seat: seat{g.as(0), crowdPath("ruled")}}
	path := c.database + "/" + rand.Text()
	c.at.call("PUT", path, note(`"author":%q`, userID(0)), nil)
	c.at.call("GET", path, nil, &c.previous)
	c.current = maps.Clone(c.previous)
	c.current["title"] = "Changed"
	c.at.call("PUT", path, c.current, nil)
	c.at.call("GET", path, nil, &c.current)
	return c
}

// merge pushes one edit, and returns the milliseconds that its request took.
func (c *contested) merge() float64 {
	c.merges++
	edit, field := maps.Clone(c.previous), fmt.Sprint("field", c.merges%2)
	number, parent, _ := strings.Cut(edit["_rev"].(string), "-")
	generation, hash := must(strconv.Atoi(number))+1, fmt.Sprintf("%032x", c.merges)
	edit[field], edit["_rev"], edit["_revisions"] = c.merges, fmt.Sprint(generation, "-", hash), object{"start": generation, "ids": []string{hash, parent}}
	took := timed(func() {
		c.at.call("POST", c.database+"/_bulk_docs", object{"new_edits": false, "docs": []object{edit}}, nil)
	})
	c.previous, c.current = c.current, nil
	c.at.call("GET", fmt.Sprint(c.database, "/", edit["_id"]), nil, &c.current)
	expect(c.current[field] == float64(c.merges) && c.current["title"] != nil, "merge %d lost a change", c.merges)
	return milliseconds(took)
}

func (b *bench) mergeOften(kind storeKind) {
	const around = 9
	g, many := b.ruledDeployment(kind, ruleFiles{"ruled": writeRules}).startAnyApp(), b.documents/10
	old, young := g.newContested(), g.newContested()
	for old.merges < many-1-around/2 {
		old.merge()
	}
	for young.merges < 10-1-around/2 {
		young.merge()
	}
	results := interleave(b, around, []*contested{old, young}, (*contested).merge)
	b.add(figure{fmt.Sprintf("The %sth merge of one document, %s", count(many), kind), "ms", results[0], "the 10th", results[1], atMost(2)})
}
