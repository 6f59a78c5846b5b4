// Mutate checks that the tests would notice a missing check in the assembly. In a copy of the source, it
// deletes each jump by which a loop gives up on a packet, one at a time, and wants a test to fail.
// Run it from the root of the repository. Its arguments, if it has any, pick the jumps whose names have one.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// harmless are the jumps whose deletion cannot change what becomes of any packet, each with the reason.
var harmless = map[string]string{}

// A jump is one line of assembly.
type jump struct {
	file string
	line int    // from 0
	name string // its macro or function, and the instruction before it; line numbers would not last
}

var (
	bailOut = regexp.MustCompile(`^\s*J[A-Z]+\s+(next|other|search|nobody)\b`)
	opening = regexp.MustCompile(`^(?:#define |TEXT ·)(\w+)`)
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, os.Args[1:])
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "mutate:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, only []string) error {
	dir, err := os.MkdirTemp("", "mutate")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	jumps, err := copySource(dir)
	if err != nil {
		return err
	}
	for name := range harmless {
		if !slices.ContainsFunc(jumps, func(j jump) bool { return j.name == name }) {
			return fmt.Errorf("%q is listed as harmless, and is not in the assembly; remove it from the list", name)
		}
	}
	jumps = slices.DeleteFunc(jumps, func(j jump) bool {
		return len(only) > 0 &&
			!slices.ContainsFunc(only, func(part string) bool { return strings.Contains(j.name, part) })
	})
	if err := checkUnchanged(ctx, dir, jumps); err != nil {
		return err
	}
	wrong := 0
	for _, j := range jumps {
		noticed, err := j.try(ctx, dir)
		if err != nil {
			return err
		}
		outcome, isRight := judge(noticed, harmless[j.name])
		fmt.Printf("%s:%d: %s: %s\n", j.file, j.line+1, j.name, outcome)
		if !isRight {
			wrong++
		}
	}
	fmt.Printf("%d passed, %d failed\n", len(jumps)-wrong, wrong)
	if wrong > 0 {
		return errors.New("add a test for each that was missed, or list it as harmless with the reason")
	}
	return nil
}

func judge(noticed bool, reason string) (outcome string, isRight bool) {
	switch {
	case noticed && reason == "":
		return "noticed", true
	case noticed:
		return "NOTICED, although it is listed as harmless", false
	case reason == "":
		return "MISSED", false
	}
	return "harmless, since " + reason, true
}

// copySource copies the files that git knows or would add, and returns the jumps in them.
func copySource(dir string) (jumps []jump, err error) {
	list, err := exec.Command("git", "ls-files", "--cached", "--others", "--exclude-standard").Output()
	if err != nil {
		return nil, fmt.Errorf("git cannot list the source: %w", err)
	}
	for _, name := range strings.Fields(string(list)) {
		text, err := os.ReadFile(name)
		if err != nil {
			return nil, err
		}
		to := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(to), 0o755); err != nil {
			return nil, err
		}
		if err := os.WriteFile(to, text, 0o644); err != nil {
			return nil, err
		}
		if strings.HasSuffix(name, "_amd64.s") || strings.HasSuffix(name, "_amd64.h") {
			jumps = append(jumps, findJumps(name, string(text))...)
		}
	}
	return jumps, nil
}

func findJumps(file, text string) (jumps []jump) {
	var within, previous string
	for i, line := range strings.Split(text, "\n") {
		if m := opening.FindStringSubmatch(line); m != nil {
			within = m[1]
		}
		if bailOut.MatchString(line) && !strings.Contains(line, "JMP") {
			jumps = append(jumps, jump{file, i, within + " after " + previous})
		}
		code, _, _ := strings.Cut(line, "//")
		previous = strings.Join(strings.Fields(strings.TrimSuffix(code, `\`)), " ")
	}
	return jumps
}

// checkUnchanged makes sure that a failure later on is the deletion's doing.
func checkUnchanged(ctx context.Context, dir string, jumps []jump) error {
	passed := map[string]bool{}
	for _, j := range jumps {
		if folder := filepath.Dir(j.file); !passed[folder] {
			if out, err := goTest(ctx, filepath.Join(dir, folder)); err != nil {
				return fmt.Errorf("the tests of %s fail as it is: %w\n%s", folder, err, out)
			}
			passed[folder] = true
		}
	}
	return nil
}

// try runs the tests of the jump's package without it, and reports whether they failed.
func (j jump) try(ctx context.Context, dir string) (noticed bool, err error) {
	path := filepath.Join(dir, j.file)
	text, err := os.ReadFile(path)
	if err != nil {
		return false, err
	}
	lines := strings.Split(string(text), "\n")
	lines[j.line] = bailOut.ReplaceAllString(lines[j.line], "\tNOP")
	if err := os.WriteFile(path, []byte(strings.Join(lines, "\n")), 0o644); err != nil {
		return false, err
	}
	out, failure := goTest(ctx, filepath.Dir(path))
	if strings.Contains(out, "[build failed]") {
		return false, fmt.Errorf("it does not build without %s:\n%s", j.name, out)
	}
	return failure != nil, cmp.Or(ctx.Err(), os.WriteFile(path, text, 0o644))
}

func goTest(ctx context.Context, folder string) (string, error) {
	cmd := exec.CommandContext(ctx, "go", "test", "-trimpath", "-vet=off", "-failfast", "-count=1", ".")
	cmd.Dir = folder
	out, err := cmd.CombinedOutput()
	return string(out), err
}
