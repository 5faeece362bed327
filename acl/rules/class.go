package rules

import "slices"

// The bounds of one class's tree. A reader whose answers do not fit is evaluated each time.
const (
	maxTreeNodes = 48
	maxTreeDepth = 12
)

// Class stands for all documents with one projection, and remembers how the read rule judged them. It is not safe
// for concurrent use. An evaluation depends only on the answers to its questions, so those form a tree:
//
//	user.role? ── owner ── readable
//	          └── member ── readable('issue1')? ── yes ── readable
//	                                           └── no ─── hidden
type Class struct {
	app       *App
	projected string
	root      *node
	nodes     int
	// decoded is kept once an evaluation did not fit in the tree, since more are then likely.
	decoded map[string]any
}

// node has a question and a branch for each answer so far, or else a verdict.
type node struct {
	question question
	branches []branch

	readable bool
	lookups  uint8
	failed   *Denial
}

type branch struct {
	answer answer
	next   *node
}

func (n *node) isVerdict() bool { return n.question.kind == 0 }

func (n *node) follow(a answer) *node {
	for i := range n.branches {
		if n.branches[i].answer == a {
			return n.branches[i].next
		}
	}
	return nil
}

// Class returns the class of the documents for which Project gives this text.
func (a *App) Class(projected string) *Class { return &Class{app: a, projected: projected} }

// ReadClass decides whether the subject may read the documents of a class. It asks docs all that an evaluation would,
// and docs may call it in turn. failed is set only if an expression failed. It is shared, and must not be changed.
func (j *Judge) ReadClass(c *Class, docs Documents) (readable bool, lookups int, failed *Denial) {
	if c.app != j.app {
		c = j.app.Class(c.projected)
	}
	var path [maxTreeDepth]step
	depth, n := 0, c.root
	for ; n != nil && !n.isVerdict(); depth++ {
		path[depth] = step{n.question, j.answer(n.question, docs)}
		n = n.follow(path[depth].answer)
	}
	if n == nil {
		verdict := j.evaluateClass(c, append([]step(nil), path[:depth]...), docs)
		n = &verdict
	}
	return n.readable, int(n.lookups), n.failed
}

func (j *Judge) evaluateClass(c *Class, known []step, docs Documents) node {
	rule := j.app.rules[Read]
	e := &evaluation{
		judge: j, uses: rule.uses, doc: c.projected, docValue: c.decoded, docs: docs, known: known,
		tracesSubject: !rule.uses["user"][wholeVariable] && !rule.uses["tenant"][wholeVariable],
	}
	broken, failure := e.firstBroken(rule)
	verdict := node{readable: broken == nil, lookups: uint8(min(e.lookups, MaxLookups+1))}
	if failure != nil {
		verdict.failed = broken.denial(Read, failure)
	}
	if !e.tracesSubject || !c.remember(e.asked, verdict) {
		c.decoded = e.docValue
	}
	return verdict
}

var askUserID = question{kind: askSubject, field: uint8(slices.Index(subjectFields, subjectField{"user", "id"}))}

// remember reports whether the verdict is in the tree. One that depends on user.id would serve no other reader.
func (c *Class) remember(steps []step, verdict node) bool {
	if len(steps) > maxTreeDepth || slices.ContainsFunc(steps, func(s step) bool { return s.question == askUserID }) {
		return false
	}
	var parent *node
	shared := 0
	for n := c.root; n != nil; shared++ {
		// A macro runs over a map in any order, so two evaluations can ask in different orders.
		if shared == len(steps) || n.question != steps[shared].question {
			return n.isVerdict()
		}
		parent, n = n, n.follow(steps[shared].answer)
	}
	added := len(steps) - shared + 1
	if c.nodes+added > maxTreeNodes {
		return false
	}
	c.nodes += added
	rest := new(verdict)
	for _, s := range slices.Backward(steps[shared:]) {
		rest = &node{question: s.question, branches: []branch{{s.answer, rest}}}
	}
	if parent == nil {
		c.root = rest
	} else {
		parent.branches = append(parent.branches, branch{steps[shared-1].answer, rest})
	}
	return true
}
