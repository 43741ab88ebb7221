"""Keeping the password in a URL out of everything that is printed or stored."""

import re
from urllib.parse import quote, unquote

MASK = "***"
_URL = re.compile(r"\w\w:/")
"""A URL that was taken for a path has lost one of its slashes."""
# Up to the last @, since people do not escape the @ and / in their passwords.
_AFTER_THE_USER = re.compile(r"(\w\w://?[^/:]*:)(.+)(?=@)", re.DOTALL)
_IN_THE_QUERY = re.compile(r"([?&][^=&]*(?:pass|pwd|secret|token|key|sig|credential)[^=&]*=)([^&]+)", re.IGNORECASE)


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
