"""The service's limits on sizes, rates and waiting times. docs/live.md states them."""

BODY_BYTES = 4 * 2**20
REPORTS_A_BODY = 10_000
BODY_SECONDS = 5.0
"""The time within which a request's body must have arrived."""
BODIES = 64
"""The most request bodies that are read at once."""
NAME_LENGTH = 128
DEVICES = 10_000
IDLE_SECONDS = 120.0
"""The time after which a silent device is forgotten."""
PACKETS_A_SECOND = 1000
"""The highest packet rate of one device, and also the largest burst that it may send."""
BACKLOG_SECONDS = 1.0
"""Once a device's packets have waited this long for their turn, its new packets are refused."""
WAITING_PACKETS, WAITING_BYTES = 20_000, 256 * 2**20
WAIT_SECONDS = 5.0
"""The longest that a packet waits for a slow station, unless the deadline itself is longer."""
SILENT_SECONDS = 10.0
"""The time without a report after which a station counts as silent, and is no longer waited for."""
HISTORY, HISTORY_AT_ONCE = 1_000_000, 100_000
"""The number of positions that the history keeps by default, and the most that one query may return."""
LISTENERS = 32
UNREAD_BATCHES = 200
"""The number of unread batches of events at which a listener is cut off."""
RECORDING_SECONDS = 2.0
"""The time between two writes of the recording."""
