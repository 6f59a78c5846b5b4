package convert

import (
	"io"
	"strconv"

	"mvdan.cc/sh/v3/expand"
	"mvdan.cc/sh/v3/syntax"
)

// An environment is the variables of a statement. One that is not set counts as such only where it has a default.
type environment struct {
	*shell
	setting
	hasDefault map[string]bool
}

func (environment) Each(func(string, expand.Variable) bool) {}

func (e environment) Set(name string, v expand.Variable) error {
	e.set(name, v.String(), !e.isDoubtful)
	return nil
}

// set gives a variable a value, or if that is not sure, its own name.
func (s *shell) set(name, value string, isSure bool) {
	if !isSure {
		value = "$" + name
	}
	s.variables[name] = value
}

func (e environment) Get(name string) expand.Variable {
	value, isSet := e.variables[name]
	number, _ := strconv.Atoi(name)
	switch {
	case isSet:
	case e.arguments != nil && (name == "@" || name == "*"):
		return expand.Variable{Set: true, Kind: expand.Indexed, List: e.arguments}
	case number > 0 && number <= len(e.arguments):
		value = e.arguments[number-1]
	case number > 0 && e.arguments != nil:
		return expand.Variable{}
	case e.hasDefault[name]:
		e.note(e.line, "the script does not set $%.40s, so it is taken to be unset", name)
		return expand.Variable{}
	default:
		value = "$" + name
	}
	return expand.Variable{Set: true, Kind: expand.String, Str: value}
}

func (s *shell) expansion(in setting, words ...*syntax.Word) *expand.Config {
	hasDefault := map[string]bool{}
	for _, word := range words {
		syntax.Walk(word, func(n syntax.Node) bool {
			switch part := n.(type) {
			case *syntax.ParamExp:
				if part.Exp != nil && part.Param != nil {
					hasDefault[part.Param.Value] = true
				}
			case *syntax.ArithmExp:
				s.checkKnown(in, part)
			}
			return true
		})
	}
	return &expand.Config{
		Env: environment{s, in, hasDefault},
		CmdSubst: func(out io.Writer, c *syntax.CmdSubst) error {
			s.apart(func() { s.run(in, c.Stmts...) })
			_, err := io.WriteString(out, "$(...)")
			return err
		},
		ProcSubst: func(*syntax.ProcSubst) (string, error) { return "$(...)", nil },
	}
}

// checkKnown refuses arithmetic on a value that is not known, which a shell would take for 0.
func (s *shell) checkKnown(in setting, sum *syntax.ArithmExp) {
	syntax.Walk(sum, func(n syntax.Node) bool {
		name, isName := n.(*syntax.Lit)
		if isName && syntax.ValidName(name.Value) {
			if _, err := strconv.Atoi(s.variables[name.Value]); err != nil {
				s.fail(in.line, "the number in %.40s is not known without running the script; write it out", name.Value)
			}
		}
		return true
	})
}

func (s *shell) expand(in setting, words ...*syntax.Word) []string {
	fields, err := expand.Fields(s.expansion(in, words...), words...)
	s.checkExpansion(in, err)
	return fields
}

func (s *shell) checkExpansion(in setting, err error) {
	if err != nil {
		s.fail(in.line, "this is not known without running the script (%.100v); write it out", err)
	}
}

func (s *shell) assign(in setting, all []*syntax.Assign) {
	for _, a := range all {
		if a.Name == nil || a.Naked {
			continue
		}
		name := a.Name.Value
		value := ""
		if a.Value != nil {
			var err error
			value, err = expand.Literal(s.expansion(in, a.Value), a.Value)
			s.checkExpansion(in, err)
		}
		if a.Append {
			value = s.variables[name] + value
		}
		s.set(name, value, !in.isDoubtful && a.Array == nil && a.Index == nil && len(value) <= longestWord)
	}
}
