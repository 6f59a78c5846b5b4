package convert

import (
	"errors"
	"maps"
	"path"
	"slices"
	"strings"

	"mvdan.cc/sh/v3/expand"
	"mvdan.cc/sh/v3/syntax"
)

// A shell works out which commands a script would run, and runs none. What it cannot know, such as a variable that
// the script does not set, stays in the words as it was written.
type shell struct {
	*Result
	programs  []string                     // those of the peer
	see       func(command) (isKnown bool) // is given each command that is none of the shell's own
	variables map[string]string
	functions map[string]*syntax.Stmt
	steps     int

	hasEnded, hasReturned bool // by exit or return, and by which
}

// A command is one that a script gives.
type command struct {
	setting
	words []string
	input *string // its here-document
}

// A setting is what holds for some statements of a script.
type setting struct {
	line       int
	firstLine  int // of the text in hand, less one
	depth      int
	namespace  string
	arguments  []string // of the function that they are in; nil for those of the script, which are not known
	isDoubtful bool     // they run only on some condition
}

func (r *Result) runShell(text string, programs []string, see func(command) bool) {
	s := &shell{Result: r, programs: programs, see: see}
	s.variables = map[string]string{"IFS": " \t\n"}
	s.functions = map[string]*syntax.Stmt{}
	s.script(text, setting{})
}

func (s *shell) script(text string, in setting) {
	for statement, err := range syntax.NewParser().StmtsSeq(strings.NewReader(text)) {
		if mistake, ok := errors.AsType[syntax.ParseError](err); ok {
			s.fail(in.firstLine+int(mistake.Pos.Line()), "a shell cannot read this: %s", mistake.Text)
		} else if err != nil {
			s.fail(in.firstLine+1, "a shell cannot read this: %v", err)
		}
		if s.err == nil {
			s.run(in, statement)
		}
	}
}

func (s *shell) run(in setting, statements ...*syntax.Stmt) {
	const mostSteps = 5_000_000
	in.depth++
	for _, statement := range statements {
		in.line = in.firstLine + int(statement.Pos().Line())
		s.steps++
		if s.steps > mostSteps || in.depth > 10*deepest {
			s.fail(in.line, "the script loops or nests too much; write out its commands")
		}
		if s.err != nil || s.hasEnded {
			return
		}
		s.statement(in, statement)
	}
}

func (s *shell) statement(in setting, statement *syntax.Stmt) {
	doubtful := in
	doubtful.isDoubtful = true
	switch c := statement.Cmd.(type) {
	case nil, *syntax.TestClause:
	case *syntax.CallExpr:
		s.call(in, c, statement.Redirs)
	case *syntax.DeclClause:
		s.assign(in, c.Args)
	case *syntax.Block:
		s.run(in, c.Stmts...)
	case *syntax.Subshell:
		s.apart(func() { s.run(in, c.Stmts...) })
	case *syntax.FuncDecl:
		s.functions[c.Name.Value] = c.Body
	case *syntax.BinaryCmd:
		s.run(in, c.X)
		in.isDoubtful = in.isDoubtful || c.Op == syntax.OrStmt || c.Op == syntax.AndStmt && isQuestion(c.X)
		s.run(in, c.Y)
	case *syntax.ForClause:
		s.loop(in, c)
	case *syntax.IfClause:
		s.run(in, c.Cond...)
		s.runInside(doubtful, c, c.Cond)
	default:
		s.runInside(doubtful, c, nil)
	}
}

// runInside runs the statements in a node, but for some.
func (s *shell) runInside(in setting, outer syntax.Node, except []*syntax.Stmt) {
	syntax.Walk(outer, func(n syntax.Node) bool {
		statement, isStatement := n.(*syntax.Stmt)
		if isStatement && !slices.Contains(except, statement) {
			s.run(in, statement)
		}
		return !isStatement
	})
}

// isQuestion reports whether a statement is there for its answer, and so may well fail.
func isQuestion(statement *syntax.Stmt) bool {
	switch c := statement.Cmd.(type) {
	case *syntax.BinaryCmd:
		return isQuestion(c.X) || isQuestion(c.Y)
	case *syntax.CallExpr:
		questions := []string{"[", "test", "grep", "false", "ping", "pgrep", "which", "command"}
		return statement.Negated || len(c.Args) > 0 && slices.Contains(questions, c.Args[0].Lit())
	}
	return true
}

// apart runs statements whose variables and exit do not outlast them.
func (s *shell) apart(run func()) {
	outer := s.variables
	s.variables = maps.Clone(outer)
	run()
	s.variables = outer
	s.hasEnded = false
}

func (s *shell) loop(in setting, c *syntax.ForClause) {
	over, isList := c.Loop.(*syntax.WordIter)
	if !isList {
		in.isDoubtful = true
		s.run(in, c.Do...)
		return
	}
	values := s.expand(in, over.Items...)
	if !over.InPos.IsValid() || strings.ContainsAny(strings.Join(values, ""), "$*?") || leavesLoop(c) {
		in.isDoubtful = true
		values = []string{"$" + over.Name.Value}
	}
	for _, value := range values {
		s.variables[over.Name.Value] = value
		s.run(in, c.Do...)
	}
}

func leavesLoop(c *syntax.ForClause) (leaves bool) {
	syntax.Walk(c, func(n syntax.Node) bool {
		word, isWord := n.(*syntax.Word)
		leaves = leaves || isWord && (word.Lit() == "break" || word.Lit() == "continue")
		return !leaves
	})
	return leaves
}

func (s *shell) call(in setting, c *syntax.CallExpr, redirections []*syntax.Redirect) {
	if len(c.Args) == 0 {
		s.assign(in, c.Assigns)
		return
	}
	next := command{setting: in, words: s.expand(in, c.Args...)}
	for _, r := range redirections {
		if r.Hdoc != nil {
			text, err := expand.Document(s.expansion(in, r.Hdoc), r.Hdoc)
			s.checkExpansion(in, err)
			next.input = &text
		}
	}
	s.command(unwrap(next))
}

func (s *shell) command(c command) {
	if len(c.words) == 0 || s.err != nil {
		return
	}
	program := path.Base(c.words[0])
	isShell := program == "sh" || program == "bash"
	switch {
	case s.functions[program] != nil:
		c.arguments = c.words[1:]
		s.run(c.setting, s.functions[program])
		s.hasEnded = s.hasEnded && !s.hasReturned
	case program == "exit" || program == "return":
		s.hasEnded = !c.isDoubtful
		s.hasReturned = program == "return"
	case program == "unset" || program == "read":
		maps.DeleteFunc(s.variables, func(name, _ string) bool { return slices.Contains(c.words[1:], name) })
	case program == "shift" && c.arguments != nil:
		s.fail(c.line, "shift cannot be followed without running the script; write out the function's commands")
	case isShell && len(c.words) == 3 && strings.HasSuffix(c.words[1], "c"):
		c.firstLine = c.line - 1
		s.apart(func() { s.script(c.words[2], c.setting) })
	case isShell && len(c.words) == 1 && c.input != nil:
		c.firstLine = c.line
		s.apart(func() { s.script(*c.input, c.setting) })
	case !c.isDoubtful && s.see(c):
	case !slices.Contains(harmless, program):
		s.report(c, program)
	}
}
