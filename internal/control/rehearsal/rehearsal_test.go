package rehearsal_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"softwired/internal/config"
	"softwired/internal/control/rehearsal"
	"softwired/internal/control/snapshot"
)

const examples = "../../../deploy/examples/"

func snapshotOf(t testing.TB, text string) *snapshot.Snapshot {
	c, err := config.Parse(examples+"relay.toml", text)
	if err != nil {
		t.Fatal(err)
	}
	table := c.Table
	mac := func(*config.Link) [6]byte { return [6]byte{2, 5: 1} }
	return &snapshot.Snapshot{State: snapshot.NewState(c, mac), Table: table}
}

const dropAll = "\n[[filter]]\nname = \"all\"\naction = \"drop\"\n"

func TestEveryModeFallsSilentByAFilterAndNotWithout(t *testing.T) {
	paths, _ := filepath.Glob(examples + "*.toml")
	tried := 0
	for _, path := range paths {
		text, _ := os.ReadFile(path)
		if bytes.Contains(text, []byte("[ce]")) {
			continue
		}
		tried++
		before := snapshotOf(t, string(text))
		units := 0
		for _, s := range before.Config.Summaries {
			units += max(len(s.Rules), 1)
		}
		r := rehearsal.New(before)
		same := r.Silences(snapshotOf(t, string(text)), before.Links, nil)
		filtered := r.Silences(snapshotOf(t, string(text)+dropAll), before.Links, nil)
		if len(same) > 0 || len(filtered) != units || filtered[0].Why != `filtered by filter "all"` {
			t.Errorf("%s: %+v without the filter, and %+v of %d with it", path, same, filtered, units)
		}
	}
	if tried < 10 {
		t.Errorf("only %d examples were tried", tried)
	}
}

func TestADomainWithNoRuleFallsSilentByAnotherDMR(t *testing.T) {
	const siit = "[[domain]]\nname = \"dc\"\nmode = \"siit\"\ndmr = \"2001:db8:%d::/96\"\n"
	before := snapshotOf(t, fmt.Sprintf(siit, 1))
	if got := rehearsal.New(before).Silences(snapshotOf(t, fmt.Sprintf(siit, 2)), before.Links, nil); len(got) != 1 {
		t.Errorf("%+v", got)
	}
}
