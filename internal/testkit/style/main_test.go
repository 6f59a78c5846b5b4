package main

import (
	"go/parser"
	"go/token"
	"strings"
	"testing"
)

func TestDenseCodeIsReportedAndPlainCodeIsNot(t *testing.T) {
	for code, want := range map[string]string{
		"if mu.Unlock(); err != nil {}":          "line of its own",
		"if n++; n > 3 {}":                       "line of its own",
		"if a := f(); b {}":                      "line of its own",
		"switch p.x = f(); { case p.x: }":        "line of its own",
		"g, states := generation{}, d.States()":  "nothing to do",
		"_ = a && b && (c || d) && !(e || f)":    "6 terms",
		"if err = f(); err != nil {}":            "",
		"switch n := f(); { case n > 1: }":       "",
		"src, dst := p.Src, p.Dst":               "",
		"a, b = b, a+b":                          "",
		"for i, s := 0, f(); i < 3; i++ {}":      "",
		"_ = a && b && (c || d) && f(e || g, h)": "",
	} {
		file, err := parser.ParseFile(token.NewFileSet(), "", "package p\nfunc f() {\n"+code+"\n}", 0)
		if err != nil {
			t.Fatal(err)
		}
		got := ""
		check(file, true, func(_ token.Pos, advice string) { got += advice })
		if !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s: got %q, want %q", code, got, want)
		}
	}
}
