import logging
import re

_KEY = re.compile(r"ct_[\w-]{20,}")


class HideKeys(logging.Filter):
    """A customer's key is part of an address, and a request that fails is logged with its address."""

    def filter(self, record: logging.LogRecord) -> bool:
        record.msg, record.args = _KEY.sub("ct_…", record.getMessage()), None
        if record.exc_info:
            record.exc_text = _KEY.sub("ct_…", logging.Formatter().formatException(record.exc_info))
        return True
