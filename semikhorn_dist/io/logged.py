"""Keep the warnings that are logged while files are read, so that the report can repeat them."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def logged_warnings() -> Iterator[list[str]]:
    """Yield a list that collects the warnings of ``semikhorn_dist.io``. They still reach the terminal."""
    logger, messages = logging.getLogger(__package__), list[str]()

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            messages.append(record.getMessage())
            # Python prints a warning by itself only if it finds no handler at all.
            if logging.lastResort and not (logger.parent and logger.parent.hasHandlers()):
                logging.lastResort.handle(record)

    logger.addHandler(collector := Collector(logging.WARNING))
    try:
        yield messages
    finally:
        logger.removeHandler(collector)
