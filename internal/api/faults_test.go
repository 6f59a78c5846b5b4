package api

import (
	"os"
	"strings"
	"testing"
)

func TestEachKindHasAnAlert(t *testing.T) {
	alerts, err := os.ReadFile("../../deploy/prometheus/alerts.yml")
	if err != nil {
		t.Fatal(err)
	}
	var expressions string
	for line := range strings.Lines(string(alerts)) {
		if strings.Contains(line, "softwired_fault{") {
			expressions += strings.NewReplacer(`"`, " ", "|", " ").Replace(line)
		}
	}
	for _, kind := range FaultKinds {
		if !strings.Contains(expressions, " "+string(kind)+" ") {
			t.Errorf("%s has none", kind)
		}
	}
}
