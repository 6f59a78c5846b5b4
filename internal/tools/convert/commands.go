package convert

import (
	"io"
	"path"
	"regexp"
	"slices"
	"strings"
)

// harmless are the programs that have no bearing on a relay's packets.
var harmless = []string{
	":", "[", "apt", "apt-get", "cd", "command", "date", "dirname", "echo", "false", "grep", "id", "insmod", "logger",
	"lsmod", "mkdir", "modprobe", "printf", "seq", "set", "sleep", "test", "true", "uname", "wait", "which",
}

// unwrap leaves out the programs that only start another, such as sudo.
func unwrap(c command) command {
	for len(c.words) > 1 {
		switch program := path.Base(c.words[0]); {
		case program == "ip" && len(c.words) > 4 && c.words[1] == "netns" && strings.HasPrefix("exec", c.words[2]):
			c.namespace = c.words[3]
			c.words = c.words[4:]
		case program == "command" && !strings.EqualFold(c.words[1], "-v"),
			slices.Contains([]string{"sudo", "doas", "env", "exec", "nohup"}, program):
			c.words = c.words[1:]
			for len(c.words) > 1 && (strings.HasPrefix(c.words[0], "-") || strings.Contains(c.words[0], "=")) {
				if c.words[0] == "-u" {
					c.words = c.words[1:]
				}
				c.words = c.words[1:]
			}
		default:
			return c
		}
	}
	return c
}

var firewall = regexp.MustCompile(`^(ip6?tables|nft|tc)\b.*\b(?i:drop|reject|police|restore|-f)\b`)

// report makes a note of a command that is not carried over. One that may hide settings, or drops packets, is a loss.
func (s *shell) report(c command, program string) {
	text := strings.Join(c.words, " ")
	isPeer := func(word string) bool { return slices.Contains(s.programs, path.Base(word)) }
	runsMore := slices.Contains([]string{".", "source", "eval", "sh", "bash", "xargs"}, program) ||
		strings.HasSuffix(program, ".sh") || strings.Contains(program, "$")
	namesPeer := slices.ContainsFunc(strings.Fields(text), isPeer)
	switch {
	case c.isDoubtful && namesPeer:
		s.noteLoss(c.line, "%.80q runs only on some condition, and is left out; write it on a line of its own", text)
	case runsMore || namesPeer:
		s.noteLoss(c.line, "%.80q may make settings that are not in this file; write those in its place", text)
	case firewall.MatchString(program + strings.TrimPrefix(text, c.words[0])):
		s.noteLoss(c.line, "%.80q is left out, so what it dropped now passes, unless you add a [[filter]]", text)
	default:
		s.note(c.line, "%.80q is no setting of the relay's, and has no effect; set up links in the config", text)
	}
}

var (
	prompt = regexp.MustCompile(`^\s*(?:\$|\[[^]]*@[^]]*\][#$]|[\w(][^\s="']*[#$])(?: |$)`)
	colour = regexp.MustCompile("\x1b\\[[0-9;]*m")
)

// readScript returns a script without the prompts and colours of what was copied from a terminal.
func (r *Result) readScript(in io.Reader) string {
	var raw, clean strings.Builder
	if _, err := io.Copy(&raw, in); err != nil {
		r.fail(1, "it cannot be read (%v); check that this is a script", err)
	}
	for line := range strings.Lines(raw.String()) {
		line = strings.TrimRight(line, " \t\r\n")
		if strings.ContainsAny(line, "#$\x1b") {
			line = prompt.ReplaceAllString(colour.ReplaceAllString(line, ""), "")
		}
		clean.WriteString(line + "\n")
	}
	return clean.String()
}

// eachLine calls see with the words of each line that VPP's own CLI reads, which is no shell.
// The lines are counted from after a given one.
func (r *Result) eachLine(text string, before int, see func(line int, words []string)) {
	var words []string
	first := before + 1
	for i, line := range strings.Split(text+"\n", "\n") {
		line, _, _ = strings.Cut(" "+strings.TrimSpace(line), " #")
		line, goesOn := strings.CutSuffix(line, `\`)
		words = append(words, strings.Fields(strings.ReplaceAll(line, `"`, ""))...)
		if goesOn {
			continue
		}
		if len(words) > 0 && r.err == nil {
			see(first, words)
		}
		words = nil
		first = before + i + 2
	}
}
