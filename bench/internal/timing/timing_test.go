package timing

import (
	"testing"

	"softwired/internal/config"
	"softwired/internal/tools/craft"
	"softwired/pktio"
)

func TestATimerSaysHowMuchOfItsWorkWasForwarding(t *testing.T) {
	c, err := config.Load("../../../deploy/examples/map-t.toml")
	if err != nil {
		t.Fatal(err)
	}
	link := craft.Link{Dst: Links[0].MAC}
	down := craft.Between("10.2.3.4", "192.0.2.18")
	toSubscriber := link.Frame(down.UDP(80, 1232, nil))
	toNobody := link.Frame(down.UDP(80, 80, nil))
	timer := New(c.Table, pktio.Internet, [][]byte{toSubscriber, toNobody})
	if cost := timer.Cost(); cost <= 0 || timer.Forwarded() != 0.5 {
		t.Errorf("%v ns for a frame, and %v of them were forwarded", cost, timer.Forwarded())
	}
}
