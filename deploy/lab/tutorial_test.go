//go:build linux

package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"
)

// sameButForNumbers reports whether out has each line of shown. Ports, counts and times differ from run to run.
func sameButForNumbers(out, shown string) bool {
	for line := range strings.Lines(shown) {
		pattern := regexp.QuoteMeta(strings.Join(strings.Fields(line), " "))
		pattern = regexp.MustCompile(`\b[1-9]\d*`).ReplaceAllString(pattern, `[1-9]\d*`)
		if !regexp.MustCompile(strings.ReplaceAll(pattern, "…", ".*")).MatchString(strings.Join(strings.Fields(out),
			" ")) {
			return false
		}
	}
	return true
}

func TestTheTutorial(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile(repo + "/docs/tutorial.md")
	steps := regexp.MustCompile("(?s)```sh\n(.*?)```\n(?:```text\n(.*?)```)?").FindAllStringSubmatch(string(page), -1)
	if err != nil || len(steps) < 10 {
		t.Fatalf("%d steps: %v", len(steps), err)
	}

	// The laptop has its own /run and its own processes, so the tutorial's namespaces and servers end with it.
	n := testLab(t).node("laptop")
	laptop := n.start("unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-c",
		"mount -t tmpfs run /run && echo ready && sleep 600")
	n.await("the laptop", func() bool { return strings.Contains(laptop.output(), "ready") })
	its := "/proc/" + strconv.Itoa(laptop.cmd.Process.Pid) + "/ns/"
	typed := func(commands string) (string, error) {
		p := n.start("nsenter", "--mount="+its+"mnt", "--pid="+its+"pid_for_children",
			"env", "-C", n.dir, "PATH="+filepath.Dir(binary)+":"+os.Getenv("PATH"), "sh", "-ec", commands)
		_ = p.wait()
		if !p.cmd.ProcessState.Success() {
			return p.output(), p.err
		}
		return p.output(), nil
	}

	for _, step := range steps {
		commands, shown := step[1], step[2]
		out, err := typed(commands)
		// A reader takes longer than a server does to start, so a step that shows something may be tried again.
		for end := time.Now().Add(time.Minute); !sameButForNumbers(out, shown) &&
			time.Now().Before(end); time.Sleep(200 * time.Millisecond) {
			out, err = typed(commands)
		}
		if !sameButForNumbers(out, shown) || err != nil && shown == "" {
			t.Fatalf("%s\ngave %v and:\n%s\nThe tutorial shows:\n%s\nThe logs:\n%s",
				commands, err, out, shown, n.sh("tail *.log"))
		}
		t.Logf("%s%s", commands, out)
	}
}
