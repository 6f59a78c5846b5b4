// Style checks the Go files that it is given for the kinds of dense code that golangci-lint has no check for.
package main

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"slices"
	"strings"
)

// maxTerms is how many tests one expression may join with && and ||.
const maxTerms = 5

func main() {
	status := 0
	for _, path := range os.Args[1:] {
		files := token.NewFileSet()
		file, err := parser.ParseFile(files, path, nil, 0)
		if err != nil {
			fmt.Println(err)
			os.Exit(1)
		}
		check(file, !strings.HasSuffix(path, "_test.go"), func(at token.Pos, advice string) {
			fmt.Printf("%s: %s\n", files.Position(at), advice)
			status = 1
		})
	}
	os.Exit(status)
}

// check reports each fault in a file. A test may check many things in one condition, since any of them fails it.
func check(file *ast.File, isSource bool, report func(token.Pos, string)) {
	const ownLine = "this statement sets nothing that is tested here; give it a line of its own"
	loopClauses := map[ast.Stmt]bool{}
	ast.Inspect(file, func(node ast.Node) bool {
		switch n := node.(type) {
		case *ast.IfStmt:
			if n.Init != nil && !setsWhatIsTested(n.Init, n.Cond) {
				report(n.Pos(), ownLine)
			}
		case *ast.SwitchStmt:
			if n.Init != nil && !setsWhatIsTested(n.Init, testsOf(n)...) {
				report(n.Pos(), ownLine)
			}
		case *ast.ForStmt:
			loopClauses[n.Init] = true
			loopClauses[n.Post] = true
		case *ast.AssignStmt:
			if len(n.Rhs) > 1 && !loopClauses[n] && !isPair(n) && !isExchange(n) {
				report(n.Pos(), "these values have nothing to do with each other; assign each on its own line")
			}
		case *ast.BinaryExpr:
			if isSource && terms(n) > maxTerms {
				report(n.Pos(), fmt.Sprintf("this condition has %d terms; name its parts", terms(n)))
				return false
			}
		}
		return true
	})
}

func testsOf(s *ast.SwitchStmt) (all []ast.Expr) {
	if s.Tag != nil {
		return []ast.Expr{s.Tag}
	}
	for _, clause := range s.Body.List {
		all = append(all, clause.(*ast.CaseClause).List...)
	}
	return all
}

// setsWhatIsTested allows a declaration, or the result of a call, of a variable that one of the tests has.
func setsWhatIsTested(statement ast.Stmt, tests ...ast.Expr) bool {
	a, isAssignment := statement.(*ast.AssignStmt)
	if !isAssignment {
		return false
	}
	_, isCall := a.Rhs[0].(*ast.CallExpr)
	if a.Tok != token.DEFINE && (a.Tok != token.ASSIGN || !isCall) {
		return false
	}
	return slices.ContainsFunc(a.Lhs, func(target ast.Expr) bool {
		_, isVariable := target.(*ast.Ident)
		return isVariable && mentions(target, tests...)
	})
}

func mentions(wanted ast.Expr, within ...ast.Expr) bool {
	for _, tree := range within {
		for node := range ast.Preorder(tree) {
			if e, ok := node.(ast.Expr); ok && types.ExprString(e) == types.ExprString(wanted) {
				return true
			}
		}
	}
	return false
}

// isPair allows two values that are worked out alike, as in src, dst := p.Src, p.Dst.
func isPair(a *ast.AssignStmt) bool {
	return len(a.Rhs) == 2 && slices.Equal(form(a.Rhs[0]), form(a.Rhs[1]))
}

// form returns the kinds of an expression's parts, without their names and values.
func form(e ast.Expr) (kinds []string) {
	for node := range ast.Preorder(e) {
		if _, isLiteral := node.(*ast.BasicLit); isLiteral {
			node = &ast.Ident{}
		}
		kinds = append(kinds, fmt.Sprintf("%T", node))
	}
	return kinds
}

// isExchange allows values that each need another's target as it was, as in a, b = b, a+b.
func isExchange(a *ast.AssignStmt) bool {
	for i, target := range a.Lhs {
		if !mentions(target, slices.Delete(slices.Clone(a.Rhs), i, i+1)...) {
			return false
		}
	}
	return true
}

func terms(e ast.Expr) int {
	switch n := e.(type) {
	case *ast.ParenExpr:
		return terms(n.X)
	case *ast.UnaryExpr:
		return terms(n.X)
	case *ast.BinaryExpr:
		if n.Op == token.LAND || n.Op == token.LOR {
			return terms(n.X) + terms(n.Y)
		}
	}
	return 1
}
