"""Say what a long computation is doing. The command line shows it; programs may log it."""

import logging

LOGGER = logging.getLogger("ctjax")


def report(activity: str) -> None:
    """Log the start of a step."""
    LOGGER.info(activity)
