package acme

import (
	"fmt"
	"sync"
	"time"

	"github.com/certloop/certloop/internal/wait"
	"github.com/certloop/certloop/state"
)

// A smaller difference is within what a Date header and a slow network can tell.
const clockTolerance = time.Minute

// clock is the device's clock set right by the CA's. A device whose clock is wrong would otherwise renew
// in a loop, or let its certificate expire.
type clock struct {
	dir    *state.Dir
	device func() time.Time

	mu     sync.Mutex
	offset time.Duration // what to add to the device's time
	rank   int           // of the CA that the offset is from, in the configuration
	learnt time.Time     // when that CA last told the time
}

func loadClock(dir *state.Dir, device func() time.Time) (*clock, error) {
	if device == nil {
		device = wait.Now
	}
	offset, err := dir.ClockOffset()
	return &clock{dir: dir, device: device, offset: offset}, err
}

func (c *clock) now() time.Time { return c.device().Add(c.currentOffset()) }

func (c *clock) currentOffset() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.offset
}

func (c *clock) isWrong() bool { return c.currentOffset() != 0 }

// observe takes note of the time that the CA at this place in the configuration has just told.
// A CA that comes first in the configuration overrules the others for a day.
// Otherwise two CAs that disagree would take turns setting the clock.
func (c *clock) observe(caTime time.Time, rank int) error {
	if caTime.IsZero() {
		return nil
	}
	offset := caTime.Sub(c.device()).Round(time.Second)
	if offset.Abs() < clockTolerance {
		offset = 0
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if rank > c.rank && !c.learnt.IsZero() && time.Since(c.learnt) < day {
		return nil
	}
	c.rank, c.learnt = rank, time.Now()
	if (offset - c.offset).Abs() < clockTolerance/2 {
		return nil
	}
	c.offset = offset
	return c.dir.SaveClockOffset(offset)
}

// warning is empty while the clock is right.
func (c *clock) warning() string {
	offset, direction := c.currentOffset(), "behind"
	if offset == 0 {
		return ""
	}
	if offset < 0 {
		direction = "ahead of"
	}
	return fmt.Sprintf("this device's clock is %s %s the CA's; going by the CA's until the clock is set", offset.Abs(), direction)
}
