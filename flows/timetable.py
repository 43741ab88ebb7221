"""When a study runs, from the flags of `hdiv schedule`."""

from zoneinfo import ZoneInfo

from prefect._vendor.croniter import croniter
from prefect.schedules import Cron, Interval, Schedule

from hdiv.errors import InputError


def timetable(cron: str | None, interval: float | None, timezone: str | None) -> Schedule:
    if (cron is None) == (interval is None):
        raise InputError("Give exactly one of --cron and --interval.")
    if interval is not None and interval < 1:
        raise InputError(f"--interval must be at least a second, not {interval:g}.")
    try:
        ZoneInfo(timezone or "UTC")
    except (KeyError, ValueError, OSError):
        raise InputError(f"--timezone {timezone!r} is unknown. Name one such as Europe/Paris.") from None
    # Left unsaid, `active` would keep the value that the server has from an earlier start.
    if cron is None:
        return Interval(interval or 0, timezone=timezone, active=True)
    try:
        croniter(cron).get_next()  # Prefect itself accepts 30 February
        return Cron(cron, timezone=timezone, active=True)
    except ValueError:
        raise InputError(
            f"--cron {cron!r} is not a cron expression, or names no real date. '0 6 * * *' is every day at 06:00."
        ) from None
