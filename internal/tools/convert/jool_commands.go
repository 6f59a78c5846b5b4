package convert

import (
	"cmp"
	"path"
	"slices"
	"strconv"
	"strings"
)

var joolPrograms = []string{"jool", "jool_siit", "jool_mapt"}

// A joolScript is the instances that Jool would have, after the commands so far.
type joolScript struct {
	*Result
	instances []joolInstance
	isRemoved map[joolKey]bool
}

type joolInstance struct {
	joolKey
	*node
}

// A joolKey names an instance. Each namespace and program has instances of its own.
type joolKey struct{ namespace, program, instance string }

// A joolCommand is one, such as eamt add, with its names spelt out.
type joolCommand struct {
	line               int
	namespace, program string
	table, action      string
	options            map[string]string
	arguments          []string
}

// complete returns the only one of some names that starts with a word, as Jool takes any such, or else the word.
func complete(word, names string) string {
	word = strings.ToLower(word)
	found := slices.DeleteFunc(strings.Fields(names), func(name string) bool { return !strings.HasPrefix(name, word) })
	if len(found) == 1 {
		return found[0]
	}
	return word
}

// readOptions takes the options out of a command, and reports whether it knows them all.
func (c *joolCommand) readOptions(words []string) bool {
	const valued, others = "instance pool6 dmr", " netfilter iptables force quick csv no-headers numeric"
	for i := 0; i < len(words); i++ {
		name, value, _ := strings.Cut(words[i], "=")
		switch {
		case strings.HasPrefix(name, "--"):
			name = complete(name[2:], valued+others)
		case strings.HasPrefix(name, "-") && len(name) > 1:
			value = words[i][2:]
			name = map[byte]string{'i': "instance", '6': "pool6"}[name[1]]
		default:
			c.arguments = append(c.arguments, words[i])
			continue
		}
		if !slices.Contains(strings.Fields(valued+others), name) {
			return false
		}
		if value == "" && i+1 < len(words) && strings.Contains(valued, name) {
			i++
			value = words[i]
		}
		c.options[name] = value
	}
	return true
}

func (s *joolScript) command(given command) (isKnown bool) {
	program := path.Base(given.words[0])
	if program == "rmmod" || program == "modprobe" && slices.Contains(given.words, "-r") {
		s.remove(func(key joolKey) bool { return slices.Contains(given.words, key.program) })
		return true
	}
	if !slices.Contains(joolPrograms, program) {
		return false
	}
	c := &joolCommand{line: given.line, namespace: given.namespace, program: program, options: map[string]string{}}
	if !c.readOptions(given.words[1:]) || len(c.arguments) < 2 {
		return len(given.words) == 2 && strings.HasPrefix(given.words[1], "-") // such as --version
	}
	c.table = complete(c.arguments[0], "instance stats global eamt fmrt address denylist4 blacklist4 file")
	c.action = complete(c.arguments[1], "display add remove flush status update query handle")
	c.arguments = c.arguments[2:]
	switch {
	case c.action == "display" || c.action == "status" || c.action == "query":
		return true
	case program == "jool":
		s.noteLoss(c.line, "a stateful NAT64 has no counterpart here, so its traffic is not translated")
		return true
	case c.table == "instance":
		return s.changeInstances(c)
	case s.isRemoved[c.key()]:
		s.note(c.line, "Jool refuses this, since its instance was removed; it is left out")
		return true
	}
	return c.table != "file" && s.change(c, s.instance(c))
}

func (c *joolCommand) key() joolKey {
	return joolKey{c.namespace, c.program, cmp.Or(c.options["instance"], "default")}
}

func (s *joolScript) changeInstances(c *joolCommand) (isKnown bool) {
	if len(c.arguments) > 0 {
		c.options["instance"] = c.arguments[0]
	}
	switch c.action {
	case "add":
		if s.find(c.key()) != nil {
			s.note(c.line, "Jool refuses this, since it has the instance already; it is left out")
			return true
		}
		s.isRemoved[c.key()] = false
		added := s.instance(c)
		for _, key := range []string{"pool6", "dmr"} {
			if value, isGiven := c.options[key]; isGiven {
				setGlobal(added, c.line, key, value)
			}
		}
	case "remove":
		s.remove(func(key joolKey) bool { return key == c.key() })
	case "flush":
		s.remove(func(key joolKey) bool { return key.namespace == c.namespace && key.program == c.program })
	default:
		return false
	}
	return len(c.arguments) <= 1
}

// remove removes the instances that have some keys.
func (s *joolScript) remove(isMeant func(joolKey) bool) {
	s.instances = slices.DeleteFunc(s.instances, func(known joolInstance) bool {
		s.isRemoved[known.joolKey] = isMeant(known.joolKey)
		return s.isRemoved[known.joolKey]
	})
}

// find returns the instance that has a key, or nil.
func (s *joolScript) find(key joolKey) *node {
	for _, known := range s.instances {
		if known.joolKey == key {
			return known.node
		}
	}
	return nil
}

// instance finds or adds the one that a command is for.
func (s *joolScript) instance(c *joolCommand) *node {
	key := c.key()
	if known := s.find(key); known != nil {
		return known
	}
	n := &node{name: "instance", line: c.line}
	n.add(c.line, "instance", key.instance)
	global := n.add(c.line, "global", "")
	if c.program == "jool_mapt" {
		global.add(c.line, "map-t-type", "BR")
	}
	s.instances = append(s.instances, joolInstance{key, n})
	return n
}

func setGlobal(instance *node, line int, key, value string) {
	global := instance.get("global")
	global.children = slices.DeleteFunc(global.children, func(n *node) bool { return n.name == key })
	if value != "null" {
		global.add(line, key, value)
	}
}

func (s *joolScript) change(c *joolCommand, instance *node) (isKnown bool) {
	isDenylist := c.table == "denylist4" || c.table == "blacklist4"
	switch {
	case c.table == "global" && c.action == "update" && len(c.arguments) >= 2:
		setGlobal(instance, c.line, strings.ToLower(c.arguments[0]), strings.Join(c.arguments[1:], " "))
	case !isDenylist && c.table != "eamt" && c.table != "fmrt":
		return false
	case c.action == "flush":
		instance.children = slices.DeleteFunc(instance.children, func(n *node) bool { return n.name == c.table })
	case c.action == "remove" && len(c.arguments) > 0:
		count := len(instance.children)
		instance.children = slices.DeleteFunc(instance.children, c.names)
		if len(instance.children) == count {
			s.note(c.line, "this removes an entry that the file has not added, and has no effect")
		}
	case c.action == "add" && isDenylist && len(c.arguments) == 1:
		instance.add(c.line, c.table, c.arguments[0])
	case c.action == "add" && !isDenylist:
		c.fill(instance.add(c.line, c.table, ""))
	default:
		return false
	}
	return true
}

// names reports whether each prefix of a command is one of an entry's.
func (c *joolCommand) names(entry *node) bool {
	for _, argument := range c.arguments {
		isIt := func(n *node) bool { return parsePrefix(n.value) == parsePrefix(argument) }
		if !parsePrefix(argument).IsValid() || !isIt(entry) && !slices.ContainsFunc(entry.children, isIt) {
			return false
		}
	}
	return entry.name == c.table
}

func (c *joolCommand) fill(entry *node) {
	numbers := []string{"ea-bits length", "a"}
	for _, argument := range c.arguments {
		_, err := strconv.Atoi(argument)
		switch {
		case strings.Contains(argument, ":"):
			entry.add(c.line, "ipv6 prefix", argument)
		case err == nil && len(numbers) > 0:
			entry.add(c.line, numbers[0], argument)
			numbers = numbers[1:]
		case strings.Contains(argument, "$") && !entry.has("ipv6 prefix"):
			entry.add(c.line, "ipv6 prefix", argument)
		default:
			entry.add(c.line, "ipv4 prefix", argument)
		}
	}
}
