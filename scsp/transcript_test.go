package scsp

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rowcast/rowcast/scsp/internal/packet"
)

var update = flag.Bool("update", false, "rewrite the transcripts in testdata")

func TestRFC_2_1_Hello(t *testing.T)            { runTranscript(t, "hello.txt") }
func TestRFC_2_2_AlignAsMaster(t *testing.T)    { runTranscript(t, "master.txt") }
func TestRFC_2_2_AlignAsSlave(t *testing.T)     { runTranscript(t, "slave.txt") }
func TestRFC_2_2_3_Solicitation(t *testing.T)   { runTranscript(t, "solicit.txt") }
func TestRFC_2_3_CacheStateUpdate(t *testing.T) { runTranscript(t, "update.txt") }

// script plays a plain RFC neighbour against a session named "m". In a transcript, commands
// start at the margin and what the session does is indented. A record is KEY#SEQUENCE, with
// "!" after it if null.
type script struct {
	t       *testing.T
	session *Session
	peer    string
	now     time.Duration
	state   State
	out     strings.Builder
}

func runTranscript(t *testing.T, name string) {
	path := filepath.Join("testdata", name)
	want, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	cfg := Config{Timers: Timers{HelloInterval: time.Minute, CSUResendMax: 2}}
	s := &script{t: t, session: newEnd(t, "m", 100, cfg).Session}
	for line := range strings.Lines(string(want)) {
		if strings.HasPrefix(line, " ") {
			continue
		}
		s.out.WriteString(line)
		if words := strings.Fields(line); len(words) > 0 && words[0] != "#" {
			s.execute(words[0], words[1:])
			s.report(s.session.Drain(s.now))
		}
	}
	if got := s.out.String(); *update {
		if err := os.WriteFile(path, []byte(got), 0o644); err != nil {
			t.Fatal(err)
		}
	} else if got != string(want) {
		t.Errorf("%s differs; run with -update and review the change. Got:\n%s", path, got)
	}
}

func (s *script) execute(command string, args []string) {
	var records []Record
	var list []Summary
	for _, arg := range args {
		if key, number, ok := strings.Cut(arg, "#"); ok {
			number, null := strings.CutSuffix(number, "!")
			list = append(list, Summary{Key: key, Originator: "o", Sequence: int32(s.number(number))})
			records = append(records, Record{Summary: list[len(list)-1], Null: null})
		}
	}
	switch command {
	case "neighbour":
		s.peer = args[0]
	case "wait-ms":
		s.now += time.Duration(s.number(args[0])) * ms
	case "summarize", "summarize-more":
		s.session.Summarize(list, command == "summarize-more")
	case "solicit":
		s.session.Solicit(list)
	case "answer":
		s.session.Answer(records)
	case "flood":
		for _, r := range records {
			s.session.Flood(r)
		}
	case "receive":
		s.receive(args, records)
	default:
		s.t.Fatalf("unknown command %q", command)
	}
}

func (s *script) number(text string) int {
	n, err := strconv.Atoi(text)
	if err != nil {
		s.t.Fatal(err)
	}
	return n
}

var (
	typeNames = map[string]packet.Type{
		"Hello": packet.Hello, "CA": packet.CA, "CSUS": packet.CSUS, "Request": packet.CSURequest, "Reply": packet.CSUReply,
	}
	flagLetters = map[rune]uint16{'M': packet.FlagMaster, 'I': packet.FlagInit, 'O': packet.FlagMore}
)

func (s *script) receive(args []string, records []Record) {
	p := packet.Packet{Type: typeNames[args[0]], Sender: s.peer, Receiver: "m", HelloInterval: 10, DeadFactor: 3}
	if p.Type == packet.CA {
		p.CASequence = uint32(s.number(args[1]))
		for _, letter := range args[2] {
			p.Flags |= flagLetters[letter]
		}
	}
	for _, arg := range args {
		if list, ok := strings.CutPrefix(arg, "to="); ok {
			ids := strings.Split(strings.ReplaceAll(list, "*", "\xff"), ",")
			p.Receiver, p.MoreReceivers = ids[0], ids[1:]
		}
	}
	for _, r := range records {
		p.Records = append(p.Records, r.wire())
	}
	if err := s.session.Receive(s.now, p.Append(nil)); err != nil {
		s.printIf(true, "drop:", err.Error())
	}
}

func (s *script) report(w Work) {
	s.printIf(w.Down, "down:", fmt.Sprint(w.Err))
	s.printIf(w.Up, "up")
	s.printIf(s.state != s.session.State(), "state", s.session.State().String())
	s.state = s.session.State()
	for _, encoded := range w.Packets {
		s.printIf(true, "send", describe(mustDecode(s.t, encoded)))
	}
	s.printIf(w.NeedSummaries, "need summaries")
	for _, summary := range w.Summaries {
		s.printIf(true, "offered", describeRecord(summary.wire()))
	}
	for _, summary := range w.Solicited {
		s.printIf(true, "solicited", describeRecord(summary.wire()))
	}
	for _, r := range w.Records {
		s.printIf(true, "deliver", describeRecord(r.wire()))
	}
}

func (s *script) printIf(condition bool, words ...string) {
	if condition {
		fmt.Fprintf(&s.out, "    %s\n", strings.Join(words, " "))
	}
}

func describe(p packet.Packet) string {
	text := p.Type.String()
	switch p.Type {
	case packet.Hello:
		text += " to=" + p.Receiver
	case packet.CA:
		text += fmt.Sprint(" ", p.CASequence, " ")
		for _, letter := range "MIO" {
			if p.Flags&flagLetters[letter] == 0 {
				letter = '-'
			}
			text += string(letter)
		}
	}
	for _, r := range p.Records {
		text += " " + describeRecord(r)
	}
	return text
}

func describeRecord(r packet.Record) string {
	if r.Null {
		return fmt.Sprintf("%s#%d!", r.Key, r.Sequence)
	}
	return fmt.Sprintf("%s#%d", r.Key, r.Sequence)
}
