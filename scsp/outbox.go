package scsp

import "fmt"

// outbox holds the records that have not been put in a packet yet.
type outbox struct {
	records queue[Record]
	bytes   int
	answers int // how many of the records were solicited
}

// Flood sends a record to the neighbour, and takes ownership of its Data. The record waits
// until the summaries have been exchanged, and is dropped if that adjacency goes down.
// While there is no adjacency it waits for the next.
func (s *Session) Flood(r Record) {
	if s.work.Down {
		// The caller has not yet seen that the adjacency went down, so the record was meant
		// for that one and must not be sent in the next.
		return
	}
	if r.Hops == 0 {
		r.Hops = uint16(s.cfg.Timers.HopCount)
	}
	r.Solicited = false
	s.outbox.push(r)
}

func (o *outbox) push(r Record) {
	if r.Null {
		r.Data = nil
	}
	if r.Solicited {
		o.answers++
	}
	o.bytes += r.size()
	o.records.push(r)
}

func (o *outbox) pop() Record {
	r := o.records.pop()
	if r.Solicited {
		o.answers--
	}
	o.bytes -= r.size()
	return r
}

// popFragment splits the first dataBytes off the first record.
func (o *outbox) popFragment(dataBytes int) Record {
	r := o.records[0]
	r.Data, o.records[0].Data = r.Data[:dataBytes], r.Data[dataBytes:]
	o.bytes -= dataBytes
	return r
}

func (r Record) validate(dataBytesMax int) error {
	if len(r.Data) > dataBytesMax {
		return errRecordTooLarge(r.Key, uint64(len(r.Data)), dataBytesMax)
	}
	return r.Summary.validate()
}

func errRecordTooLarge(key string, dataBytes uint64, dataBytesMax int) error {
	return fmt.Errorf("scsp: record %q has %d bytes and the limit is %d; raise RecordBytesMax on both sides",
		key, dataBytes, dataBytesMax)
}
