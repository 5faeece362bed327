package main

import (
	"encoding/json"
	"fmt"
	"slices"

	"couchgate/internal/ident"
)

const (
	inProject     = `"doc.type == 'project' ? user.id in doc.members : doc.type == 'issue' ? readable(doc.project) : readable(doc.issue)"`
	relationRules = "read: " + inProject + "\ncreate: " + inProject
	// Under flatRules every document lists its project's members itself.
	flatRules = "read: user.id in doc.members\ncreate: user.id in doc.members"

	projects = 100
	// Each measurement has a project of its own, so that what it adds changes no other.
	joinedProject, commentedProject, pushedProject = 0, 1, 2
)

// tracker is a database of projects, with their issues and the issues' comments, and a waiting device of each member.
type tracker struct {
	*gate
	database string
	devices  []*follower
	// guests counts those who have been added to a project.
	guests int
}

func (s scale) projectSize() int { return s.documents / 20 }
func (s scale) teamSize() int    { return max(s.members()/20, 2) }

// team lists a project's members.
func (t *tracker) team(project int) (ids []ident.UserID) {
	for i := range t.bench.teamSize() {
		ids = append(ids, userID((project*t.bench.teamSize()+i)%t.bench.members()))
	}
	return ids
}

// teamDevices is for the first few projects, whose teams have nobody in common.
func (t *tracker) teamDevices(project int) []*follower {
	return t.devices[project*t.bench.teamSize():][:t.bench.teamSize()]
}

// document is the nth of a project: the project itself, and then each issue with four comments. With n below 0 it is a comment with no id.
func (t *tracker) document(project, n int) []byte {
	id := func(n int) string { return fmt.Sprintf("p%d-%d", project, n) }
	fields := object{"type": "comment", "issue": id(1 + max(n-1, 0)/5*5)}
	if n == 0 {
		fields = object{"type": "project"}
	} else if n%5 == 1 {
		fields = object{"type": "issue", "project": id(0)}
	}
	if n >= 0 {
		fields["_id"] = id(n)
	}
	if n == 0 || t.database == "flat" {
		fields["members"] = t.team(project)
	}
	text := must(json.Marshal(fields))
	return note("%s", text[1:len(text)-1])
}

func (g *gate) newTracker(database string, projects int) *tracker {
	t, size := &tracker{gate: g, database: database}, g.bench.projectSize()
	g.fillStore(database, projects*size, func(i int) []byte { return t.document(i/size, i%size) })
	t.devices = g.followers(database, 0, g.bench.members())
	waitAll(t.devices)
	// The first write after new readers have come judges all documents for them.
	t.comment()
	return t
}

// changeProject sets a field, and measures until the project's team has that, and a guest, unless nil, has pulled the whole project.
func (t *tracker) changeProject(field string, value any, guest *follower) (spent expense, withdrawn int) {
	var doc object
	path, team := fmt.Sprintf("%s/p%d-0", crowdPath(t.database), joinedProject), t.teamDevices(joinedProject)
	t.as(0).call("GET", path, nil, &doc)
	doc[field] = value
	waitAll(team)
	write := func() { deliverTo(team, 1, func() { t.as(0).call("PUT", path, doc, nil) }) }
	if guest == nil {
		return t.expenseOf(write), 0
	}
	guest.wait()
	return t.expenseOf(func() {
		each(2, 2, func(i int) {
			if i == 0 {
				write()
			} else {
				withdrawn = guest.pull(t.bench.projectSize())
			}
		})
	}), withdrawn
}

// addAndRemove gives a member the project, and takes it away again.
func (t *tracker) addAndRemove() (spent [2]expense) {
	guest := len(t.devices) - 1 - t.guests%(len(t.devices)/2)
	t.guests++
	var early, withdrawn int
	spent[0], early = t.changeProject("members", append(t.team(joinedProject), userID(guest)), t.devices[guest])
	spent[1], withdrawn = t.changeProject("members", t.team(joinedProject), t.devices[guest])
	expect(early == 0 && withdrawn == t.bench.projectSize(), "adding a member withdrew %d documents, and removing them %d", early, withdrawn)
	t.devices[guest].wait()
	return spent
}

func (t *tracker) comment() expense {
	team := t.teamDevices(commentedProject)
	waitAll(team)
	return t.expenseOf(func() {
		deliverTo(team, 1, func() { team[0].at.call("POST", team[0].database, t.document(commentedProject, -1), nil) })
	})
}

// relationsRow measures rules that look other documents up.
func (b *bench) relationsRow() {
	b.section(fmt.Sprintf("Relations: %s documents in %d projects, and %d waiting members", count(projects*b.projectSize()), projects, b.members()))
	b.measure("relations", func(kind storeKind) {
		g := b.ruledDeployment(kind, ruleFiles{"large": relationRules, "small": relationRules, "flat": flatRules}).startAnyApp()
		large, small := g.newTracker("large", projects), g.newTracker("small", projects/10)
		addTenth := func(work string, results [][]expense) {
			b.add(figure{work, "ms", pluck(results[0], msOf), "a tenth of the projects", pluck(results[1], msOf), atMost(2)})
		}
		b.part("adding and removing", func() {
			g.fillStore("plain", b.projectSize(), func(i int) []byte { return large.document(0, i) })
			results := interleave(b, b.repeats(), []func() [2]expense{large.addAndRemove, small.addAndRemove, func() [2]expense {
				device := g.followers("plain", 1, 1)[0]
				pull := g.expenseOf(func() { device.pull(b.projectSize()) })
				return [2]expense{pull, pull}
			}}, func(turn func() [2]expense) [2]expense { return turn() })
			for i, what := range []string{"Adding someone to a project of %d documents, until they hold them, %s", "Removing them, until the %d are gone, %s"} {
				work := fmt.Sprintf(what, b.projectSize(), kind)
				spent := pluck(results, func(turns [][2]expense) []expense { return pluck(turns, func(e [2]expense) expense { return e[i] }) })
				b.add(figure{work, "ms", pluck(spent[0], msOf), "a pull of as many with no rules", pluck(spent[2], msOf), atMost(2)})
				addTenth(work, spent)
			}
		})
		b.part("renaming", func() {
			names := 0
			results := interleave(b, b.repeats(), []*tracker{large, small}, func(t *tracker) expense {
				names++
				spent, _ := t.changeProject("name", fmt.Sprint("Name ", names), nil)
				return spent
			})
			work := fmt.Sprintf("Renaming a project, until its %d members hold that, %s", b.teamSize(), kind)
			b.add(figure{work: work + ": store requests", ours: pluck(results[0], requestsOf), target: atMost(20)})
			// Judging shows from outside only in what it allocates.
			b.add(figure{work + ": allocated", "MiB", pluck(results[0], allocatedOf), "a tenth of the projects", pluck(results[1], allocatedOf), nil})
			addTenth(work, results)
		})
		trackers := []*tracker{large, small, g.newTracker("flat", projects)}
		const withoutRelations = "a rule without relations"
		b.part("commenting", func() {
			results := interleave(b, 3*b.repeats(), trackers, (*tracker).comment)
			work := fmt.Sprintf("A new comment, until its %d readers hold it, %s", b.teamSize(), kind)
			b.add(figure{work, "ms", pluck(results[0], msOf), withoutRelations, pluck(results[2], msOf), atMost(1.5)})
			addTenth(work, results)
		})
		if b.hasPouchDB("relations") {
			comments := b.documents / 5
			rates := interleave(b, b.fewRounds(), slices.Delete(trackers, 1, 2), func(t *tracker) float64 {
				author := t.teamDevices(pushedProject)[0]
				return float64(comments) / b.timePouchDB(author.at, author.database, comments, t.document(pushedProject, -1), "push").Push
			})
			b.add(figure{fmt.Sprintf("PouchDB pushes %s comments, %s", count(comments), kind), "documents/s", rates[0], withoutRelations, rates[1], atLeast(0.7)})
		}
	})
}
