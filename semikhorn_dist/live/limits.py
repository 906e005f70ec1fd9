"""What the service takes at most. docs/live.md states them."""

BODY_BYTES = 4 * 2**20
REPORTS_A_BODY = 10_000
BODY_SECONDS = 5.0
"""In which a body must have come."""
BODIES = 64
"""That are being read at once."""
NAME_LENGTH = 128
DEVICES = 10_000
IDLE_SECONDS = 120.0
"""After which a silent device is forgotten."""
PACKETS_A_SECOND = 1000
"""Of one device, which may also send so many at once."""
BACKLOG_SECONDS = 1.0
"""A device whose packets have waited so long for their turn gets no further one in."""
WAITING_PACKETS, WAITING_BYTES = 20_000, 256 * 2**20
WAIT_SECONDS = 5.0
"""The longest that a packet waits for a slow station, unless the deadline itself is longer."""
SILENT_SECONDS = 10.0
"""After which a station counts as silent, and is no longer waited for."""
HISTORY, HISTORY_AT_ONCE = 1_000_000, 100_000
"""Positions that are kept by default, and that one query may return."""
LISTENERS = 32
UNREAD_BATCHES = 200
"""Of events, after which a listener is cut off."""
RECORDING_SECONDS = 2.0
"""Between two writes of the recording."""
