"""Reads how long a reply asks us to wait."""

import re
import time
from collections.abc import Mapping
from datetime import UTC
from email.utils import parsedate_to_datetime

_NUMBER = re.compile(r"\d+(\.\d+)?", re.ASCII)
# A header with hundreds of digits would otherwise give an infinite wait.
_LONGEST_WAIT = 1e9


def retry_after(headers: Mapping[str, str]) -> float | None:
    """The wait that the reply asks for, in seconds. Malformed headers are ignored."""
    stated = headers.get("Retry-After", "").strip()
    if _NUMBER.fullmatch(milliseconds := headers.get("Retry-After-Ms", "").strip()):
        wait = float(milliseconds) / 1000
    elif _NUMBER.fullmatch(stated):
        wait = float(stated)
    elif (until := _timestamp(stated)) is not None:
        # Both ends come from the server's clock, so a skewed clock here does no harm.
        wait = until - (_timestamp(headers.get("Date", "")) or time.time())
    elif resets := _exhausted_quota_resets(headers.get("RateLimit", "")):
        wait = max(resets)
    else:
        return None
    return min(max(wait, 0.0), _LONGEST_WAIT)


def _exhausted_quota_resets(header: str) -> list[float]:
    quotas = (dict(re.findall(r";\s*([rt])=([0-9]+)\s*(?=;|$)", quota)) for quota in header.split(","))
    return [float(quota["t"]) for quota in quotas if quota.get("r") == "0" and "t" in quota]


def _timestamp(http_date: str) -> float | None:
    try:
        moment = parsedate_to_datetime(http_date)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None
