"""What may be printed and stored: no password, and in a stored error no cell of the data."""

import re
from collections.abc import Iterator
from urllib.parse import quote, unquote

from hdiv.errors import PLAIN_ERRORS, InputError

MASK = "***"
_URL = re.compile(r"\w\w:/")
"""A URL that was taken for a path has lost one of its slashes."""
# Up to the last @, since people do not escape the @ and / in their passwords.
_AFTER_THE_USER = re.compile(r"(\w\w://?[^/:]*:)(.+)(?=@)", re.DOTALL)
_IN_THE_QUERY = re.compile(r"([?&][^=&]*(?:pass|pwd|secret|token|key|sig|credential)[^=&]*=)([^&]+)", re.IGNORECASE)
_LEVEL = re.compile(r"(?:(?<=\[T\.)|(?<=\)\[)|(?<=\w\[)(?<!hdiv\[)(?!T\.)).*?(?=\](?:[:'\"]|[,.]? |\.?$))")
"""The label in a dummy's name, as in region[T.north] or C(region)[north]:age."""


def masked(url: str) -> str:
    """The URL with *** for its password, and for any token in its query. Other text is returned as it is."""
    if not _URL.search(url):
        return url
    for pattern in (_AFTER_THE_USER, _IN_THE_QUERY):
        url = pattern.sub(rf"\g<1>{MASK}", url)
    return url


def scrubbed(message: str, url: str) -> str:
    """A library's message without the secrets of `url`, which it may quote escaped, or cut at a delimiter."""
    secrets = {match[2] for pattern in (_AFTER_THE_USER, _IN_THE_QUERY) for match in pattern.finditer(url)}
    secrets |= {unquote(secret) for secret in secrets} | {quote(secret, safe="") for secret in secrets}
    secrets |= {part for secret in secrets for part in re.split("[/@:?#]", secret) if part}
    for secret in sorted(secrets, key=len, reverse=True):
        message = re.sub(rf"(?<![^\W_]){re.escape(secret)}(?![^\W_])", MASK, message, flags=re.IGNORECASE)
    return message


def redacted(error: BaseException) -> str:
    """The error's message, with *** for cells of the data and for passwords."""
    if not isinstance(error, PLAIN_ERRORS):
        return f"{type(error).__name__}. Its message may quote the data, and is not stored. Run it by hand to see it."
    message = str(error) or type(error).__name__
    for cell in sorted(filter(None, _cells(error)), key=len, reverse=True):
        message = message.replace(cell, MASK)
    return masked(_LEVEL.sub(MASK, message))


def stand_in(error: Exception) -> Exception:
    """An error of the same kind and from the same place, to raise where it would be stored."""
    kind = next((kind for kind in PLAIN_ERRORS if isinstance(error, kind)), RuntimeError)
    return kind(redacted(error)).with_traceback(error.__traceback__)


def _cells(error: BaseException | None) -> Iterator[str]:
    """A message may pass on that of an error which was being handled, and with it that one's cells."""
    while error is not None:
        yield from error.cells if isinstance(error, InputError) else ()
        error = error.__context__
