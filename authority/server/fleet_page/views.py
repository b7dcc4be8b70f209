"""From a path and its query to HTML."""

import datetime
import importlib.resources
import math
import re
import urllib.parse
from typing import Any

import jinja2
from sqlalchemy import Connection

from ...admin.fleet import entries, history
from ...admin.fleet.search import Search
from ...admin.fleet.states import NEEDING_ATTENTION, RETIRED, STATES, Census
from ...context import Authority
from ...errors import UsageError
from ...pki.identifiers import parse_id
from ...settings import DEFAULT_PROFILE
from ...wire import timestamp
from .chart import chart

PAGE_ROWS = 25

_UNITS = (("year", 365 * 86400), ("day", 86400), ("hour", 3600), ("minute", 60))


class Views:
    def __init__(self, ca: Authority) -> None:
        self._ca = ca
        self._style = importlib.resources.files(__package__).joinpath("style.css").read_text("utf-8")
        self._templates = jinja2.Environment(
            loader=jinja2.PackageLoader(__package__),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            auto_reload=False,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        self._templates.filters |= {"number": "{:,}".format, "since": _since}
        self._templates.globals |= {"link": _link, "host": ca.settings.hosts[0].value}

    def render(self, path: str, query: str) -> tuple[int, str, str]:
        """The status, the media type and the text."""
        if path == "/style.css":
            return 200, "text/css", self._style
        asked = dict(urllib.parse.parse_qsl(query))
        status, values = 404, {"message": "There is no such page."}
        template = {"/": "fleet.html", "/device": "device.html"}.get(path)
        if template:
            try:
                with self._ca.database.reading() as connection:
                    values = (self._fleet if path == "/" else self._device)(connection, asked)
                status = 200
            except UsageError as error:
                reason = str(error).partition("\n")[0].rstrip(".")
                status, template = 400 if path == "/" else 404, None
                values = {"message": f"{reason[0].upper()}{reason[1:]}."}
        page = self._templates.get_template(template or "error.html")
        return status, "text/html", page.render(values, now=timestamp(self._ca.now()))

    def _fleet(self, connection: Connection, asked: dict[str, str]) -> dict[str, Any]:
        text, state, number = asked.get("q", "").strip(), asked.get("state", ""), asked.get("page", "1")
        if state not in ("", *STATES, RETIRED) or not re.fullmatch("[1-9][0-9]{0,8}", number):
            raise UsageError("there is no such state or page number")
        census = Census(self._ca, connection, Search(text) if text else None)
        counts, wanted = census.counts(), [state] if state else STATES
        total = sum(counts[each] for each in wanted)
        last = max(math.ceil(total / PAGE_ROWS), 1)
        page = min(int(number), last)
        skip, lifetime = (page - 1) * PAGE_ROWS, self._ca.settings.profiles[DEFAULT_PROFILE].lifetime
        has_chart = page == 1 and not text and not state and total > 0
        return {
            "q": text,
            "state": state,
            "counts": counts,
            "everyone": sum(counts[each] for each in STATES),
            "attention": sum(counts[each] for each in NEEDING_ATTENTION),
            "chart": chart(census, lifetime) if has_chart else None,
            "devices": list(entries.described(connection, census, census.part(wanted, skip, PAGE_ROWS))),
            "total": total,
            "skip": skip,
            "page": page,
            "last": last,
        }

    def _device(self, connection: Connection, asked: dict[str, str]) -> dict[str, Any]:
        return {"device": history.device(self._ca, connection, parse_id(asked.get("id", "")))}


def _link(path: str, **query: object) -> str:
    """Relative, so that a proxy can put the page under a prefix."""
    encoded = urllib.parse.urlencode({name: value for name, value in query.items() if value})
    return f"./{path}{'?' if encoded else ''}{encoded}"


def _since(time: str, now: str) -> str:
    seconds = (datetime.datetime.fromisoformat(time) - datetime.datetime.fromisoformat(now)).total_seconds()
    for unit, size in _UNITS:
        if (count := int(abs(seconds) // size)) >= 2:
            return f"in {count} {unit}s" if seconds > 0 else f"{count} {unit}s ago"
    return "in a moment" if seconds > 0 else "just now"
